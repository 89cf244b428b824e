"""The course's secret, and what follows from it for each student."""

import hmac
import json
import os
import secrets
from pathlib import Path
from typing import Any

from epilib.workbook.assignments.paper import Paper, drawn, papers

FILE = "course.json"
FORMAT = 1


class Secret:
    """The secret of the course in `root`."""

    def __init__(self, root: Path) -> None:
        path = root / FILE
        try:
            stored = json.loads(path.read_bytes())
            version, self._key = stored["format"], stored["secret"].encode()
        except FileNotFoundError:
            raise ValueError(
                f"{path} is missing. Restore it from a backup: all the numbers follow from it"
            ) from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{path} is damaged. Restore it from a backup") from None
        if version != FORMAT:
            raise ValueError(f"{path} has format {version!r}, which needs a newer epilib")

    @staticmethod
    def create(root: Path) -> None:
        """Give a new course its secret, in a file that only its owner can read."""
        with open(root / FILE, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            json.dump({"format": FORMAT, "secret": secrets.token_hex(32)}, file)

    def _seed(self, *words: str) -> int:
        return int.from_bytes(hmac.digest(self._key, "\0".join(words).encode(), "sha256"))

    def numbers(self, name: str, student: str, paper: Paper | None = None) -> dict[str, Any]:
        """Return a student's parameters and data for an assignment: by default, a shipped one."""
        return drawn(paper or papers()[name], self._seed("numbers", name, student))

    def test_seed(self, name: str, student: str) -> int:
        """Return the seed of the hidden inputs. One student's tell nothing of another's."""
        return self._seed("tests", name, student)

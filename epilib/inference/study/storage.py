"""The saved rows of a simulation study: JSON Lines, a header and then one line for each fit."""

import json
import os
from pathlib import Path
from typing import Any

_FORMAT, _VERSION = "epilib study", 1
_FIELDS = {
    "scenario": str,
    "method": str,
    "replicate": int,
    "design": str,
    "seconds": int | float,
    "failure": str | None,
    "estimates": dict,
}


def _is_fit(record: Any) -> bool:
    return (
        isinstance(record, dict)
        and all(isinstance(record.get(name, ...), kind) for name, kind in _FIELDS.items())
        and all(
            isinstance(row, list)
            and [isinstance(x, int | float | None | str) for x in row] == [1] * 3
            for row in record["estimates"].values()
        )
    )


def _text(data: bytes) -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16", "replace")
    return data.decode("utf-8-sig", "replace")


class StudyFile:
    """A file that grows by a line at a time, so that an interruption loses no finished fit.

    Attributes
    ----------
    seed : int or None
        That of the saved fits; None if the study has not begun.
    fits : list of dict
    """

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path).expanduser()
        self.seed: int | None = None
        self.fits: list[dict] = []
        if self.path.is_dir():
            raise ValueError(f"path must name a file, and {self.path} is a folder")
        self._data = self.path.read_bytes() if self.path.exists() else b""
        self._lines: list[str] = []
        lines = _text(self._data).replace("\r\n", "\n").replace("\r", "\n").split("\n")
        for number, line in enumerate(lines, 1):
            if not (line := line.strip(" \t\0\x1a")):
                continue
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                if number == len(lines) and self._lines:  # cut short by the interruption
                    break
                record = None
            if not self._lines:
                self._read_header(record)
            elif _is_fit(record):
                self.fits.append(record)
            else:
                raise ValueError(
                    f"line {number} of {self.path} is not a saved fit; delete that line, and the "
                    "fit will be made again"
                )
            self._lines.append(line)

    def _read_header(self, header: Any) -> None:
        ours = header if isinstance(header, dict) and header.get("format") == _FORMAT else {}
        version, seed = ours.get("version"), str(ours.get("seed"))
        if isinstance(version, int) and version > _VERSION:
            raise ValueError(f"{self.path} was saved by a later release of epilib; upgrade it")
        if version != _VERSION or not seed.isdecimal():
            raise ValueError(
                f"{self.path} does not start with the header of a saved study, and was left as it "
                "is; give another path"
            )
        self.seed = int(seed)

    def begin(self, seed: int) -> None:
        """Make the file ready for more lines, in one step that cannot be half done."""
        header = json.dumps({"format": _FORMAT, "version": _VERSION, "seed": str(seed)})
        clean = "".join(f"{line}\n" for line in (self._lines if self.fits else [header])).encode()
        if clean != self._data:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            draft = self.path.with_name(f"{self.path.name}.{os.getpid()}.part")
            draft.write_bytes(clean)
            draft.replace(self.path)

    def add(self, fit: dict) -> None:
        """Save one fit."""
        with self.path.open("ab") as file:
            file.write(json.dumps(fit, allow_nan=False).encode() + b"\n")

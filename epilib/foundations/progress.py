"""The progress bar of long work."""

import os
import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any, Self

_PATIENCE = 2.0  # seconds


class Progress:
    """A bar that appears once work has taken two seconds, and is removed when it ends.

    It appears only in a terminal or a notebook. ``EPILIB_PROGRESS=0`` turns it off there too, so
    that a notebook's output does not depend on timing.
    """

    def __init__(self, task: str, total: int | None = None) -> None:
        self._task, self._total, self._done = task, total, 0
        self._due = time.monotonic() + _PATIENCE
        self._bar: Any = None

    def advance(self, steps: int = 1) -> None:
        """Record finished steps."""
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif time.monotonic() > self._due and os.environ.get("EPILIB_PROGRESS") != "0":
            from tqdm.auto import tqdm

            off = None if sys.stderr else True  # None: unless in a terminal or a notebook
            self._bar = tqdm(
                desc=self._task, total=self._total, initial=self._done, leave=False, disable=off
            )

    def counting(self, function: Callable) -> Callable:
        """Return `function`, with each call recorded as a step."""

        def counted(*arguments: Any) -> Any:
            self.advance()
            return function(*arguments)

        return counted

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._bar is not None:
            if error is None and self._total:  # a notebook keeps an unfinished bar, in red
                self._bar.update(max(self._total - self._done, 0))
            self._bar.close()

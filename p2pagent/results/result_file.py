"""An agent's result.json across starts: it is of the latest run, and no better one is lost.

A start sets the earlier result aside. That is deleted only when a later one supersedes it.
"""

import contextlib
from pathlib import Path

import numpy as np

from p2pagent.errors import InputError
from p2pagent.files import set_aside
from p2pagent.results.schema import Result
from p2pagent.results.storage import FILE_NAME, read_result, write_result

BEST_FIRST = ("converged", "agreed", "partial", "limit", "stopped", "failed")


class ResultFile:
    """DIR/NAME/result.json during one start of the agent. Each method may raise OSError."""

    def __init__(self, out: Path, name: str, tolerance: float) -> None:
        self._out, self._tolerance = out, tolerance
        self.path = out / name / FILE_NAME
        self.earlier: Result | None = None
        self.aside: Path | None = None
        self._is_cleared = False
        with contextlib.suppress(InputError):  # An unreadable file is kept too.
            self.earlier = read_result(self.path)

    def clear(self) -> None:
        """Rename the earlier result, so that nobody takes it for that of the run under way."""
        if not self._is_cleared and self.path.exists():
            self.aside = set_aside(self.path)
        self._is_cleared = True

    def store(self, result: Result) -> None:
        """Write the result. If that fails, the folder is left as it was found."""
        self.clear()
        try:
            write_result(self._out, result)
        except OSError:
            if self.aside is not None and not self.path.exists():
                self.aside.rename(self.path)
                self.aside, self._is_cleared = None, False
            raise
        if self.aside is not None and self._supersedes(result):
            with contextlib.suppress(OSError):  # The result is stored, so this is no failure.
                self.aside.unlink()
            self.aside = None

    def _supersedes(self, result: Result) -> bool:
        """Whether the earlier result holds nothing that this one lacks."""
        earlier = self.earlier
        if earlier is None or result.simulated > earlier.simulated:
            return False
        if earlier.inference and not result.inference:
            return False
        if earlier.digest is None:
            rank = BEST_FIRST.index
            return earlier.run == result.run and rank(result.status) <= rank(earlier.status)
        # The reason holds the tolerance.
        as_close = result.reason == earlier.reason or (
            result.error_bound is not None and result.error_bound <= (earlier.error_bound or 0)
        )
        return as_close and self.confirms(result)

    def confirms(self, result: Result) -> bool:
        """Whether this is the earlier result's model again, for the same rows."""
        earlier = self.earlier
        if earlier is None or (earlier.status, earlier.loss) != (result.status, result.loss):
            return False
        if earlier.digest not in (None, result.digest) or earlier.features != result.features:
            return False
        old, new = (np.append(each.weights, each.intercept) for each in (earlier, result))
        return old.shape == new.shape and float(np.linalg.norm(old - new)) <= 2 * self._tolerance

"""A progress bar on the standard error stream."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_WIDTH = 24
_SECONDS_BETWEEN_DRAWS = 0.1
_SECONDS_BEFORE_NOTICE = 2.0

_notices: set[threading.Timer] = set()


@contextlib.contextmanager
def notice_of_compiling(wanted: bool) -> Iterator[None]:
    """Say that the program is compiling, if no bar has been drawn after a short wait."""
    if not wanted:
        yield
        return
    options = {"end": "", "file": sys.stderr, "flush": True}
    timer = threading.Timer(_SECONDS_BEFORE_NOTICE, print, ["\rcompiling..."], options)
    _notices.add(timer)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _notices.discard(timer)


class Bar:
    """One line that redraws itself. It can be used again once it has finished."""

    def __init__(self) -> None:
        self._drawn, self._length = -_SECONDS_BETWEEN_DRAWS, 0

    def show(self, share: float, text: str, *, finished: bool) -> None:
        """Draw the bar with the fraction `share` filled. Skip it if the last draw was recent."""
        for timer in tuple(_notices):
            timer.cancel()
        if not finished and time.monotonic() - self._drawn < _SECONDS_BETWEEN_DRAWS:
            return
        line = f"[{'#' * round(_WIDTH * share):-<{_WIDTH}}] {share:4.0%}  {text}"
        print(f"\r{line:<{self._length}}", end="\n" * finished, file=sys.stderr, flush=True)
        self._drawn, self._length = (0.0, 0) if finished else (time.monotonic(), len(line))

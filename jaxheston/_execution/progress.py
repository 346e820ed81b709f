"""A line on standard error that says what a long call is waiting for."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_PATIENCE = 2.0  # seconds before anything is shown
_enabled: bool | None = {"0": False, "1": True}.get(os.environ.get("JAXHESTON_PROGRESS", ""))


def show_progress(enabled: bool | None = True) -> None:
    """Whether a call that takes over two seconds says on standard error that it is compiling, or how far it is.

    By default, or with None, it does in a terminal or a notebook. `JAXHESTON_PROGRESS=0` or `1` sets it too.
    """
    global _enabled
    _enabled = enabled


def _is_on() -> bool:
    if _enabled is not None:
        return _enabled
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Line:
    """Of the activities that have something to say, it shows the one that began last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._activities: dict[float, tuple[str, int | None, int | None]] = {}  # by the time at which they began
        self._display: Any = None

    def update(self, start: float, state: tuple[str, int | None, int | None] | None) -> None:
        """None ends the activity."""
        with self._lock:
            if state is not None:
                self._activities[start] = state
            elif self._activities.pop(start, None) is None:
                return
            if not self._activities:
                self._display.stop()
                self._display = None
                return
            self._display = self._display or _started_display()
            message, done, total = self._activities[max(self._activities)]
            task = self._display.tasks[0]
            task.description = message if total is None else f"{message}, {done:,} of {total:,}"
            task.total, task.completed, task.start_time = total, done or 0, min(self._activities)


def _started_display() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True, force_terminal=True, force_jupyter=False)
    columns = TextColumn("jaxheston: {task.description}", markup=False), BarColumn(20), TimeElapsedColumn()
    display = Progress(*columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
    display.add_task("")
    display.start()
    return display


_line = _Line()


@contextlib.contextmanager
def reporting() -> Iterator[Callable[..., None]]:
    """For work that can say how far it is, with `report(message)` or `report(message, done, total)`."""
    start = time.monotonic()

    def report(message: str, done: int | None = None, total: int | None = None) -> None:
        if time.monotonic() >= start + _PATIENCE and _is_on():
            _line.update(start, (message, done, total))

    try:
        yield report
    finally:
        _line.update(start, None)


@contextlib.contextmanager
def waiting_for(message: str) -> Iterator[Callable[..., None]]:
    """`reporting`, for work that may stay silent for long, such as compiling."""
    with reporting() as report:
        timer = threading.Timer(_PATIENCE + 0.01, report, [message])
        timer.start()
        try:
            yield report
        finally:
            timer.cancel()
            timer.join()

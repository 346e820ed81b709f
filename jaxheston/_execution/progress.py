"""A line that says what a long call is waiting for."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

_PATIENCE = 2.0  # seconds before anything is shown
_enabled: bool | None = {"0": False, "1": True}.get(os.environ.get("JAXHESTON_PROGRESS", ""))
_shown = 0  # the length of the line on the screen
_sinks: list[Callable[[str], None]] = []
_waits: list[threading.Event] = []


def show_progress(enabled: bool | None = True) -> None:
    """Whether a call that takes over two seconds says on standard error that it is compiling, or how far it is.

    By default, or with None, it does in a terminal or a notebook. `JAXHESTON_PROGRESS=0` or `1` sets it too.
    """
    global _enabled
    _enabled = enabled


@contextlib.contextmanager
def shown_by(sink: Callable[[str], None]) -> Iterator[None]:
    """For a command, which has a status line of its own."""
    _sinks.append(sink)
    try:
        yield
    finally:
        _sinks.pop()


def _is_on() -> bool:
    if _sinks or _enabled is not None:
        return bool(_sinks or _enabled)
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _show(message: str) -> None:
    global _shown
    if _sinks:
        return _sinks[-1](message)
    line = message and f"jaxheston: {message}"
    if line or _shown:
        print(f"\r{line:<{_shown}}", end="" if line else "\r", file=sys.stderr, flush=True)
    _shown = len(line)


@contextlib.contextmanager
def waiting_for(activity: str) -> Iterator[None]:
    """For work that cannot report, such as compiling. Of nested waits, the innermost shows."""
    if not _is_on():
        yield
        return
    done, start = threading.Event(), time.monotonic()
    _waits.append(done)

    def tick() -> None:
        while not done.wait(max(start + _PATIENCE - time.monotonic(), 1.0)):
            if _waits[-1:] == [done]:
                _show(f"{activity}, {time.monotonic() - start:.0f} s")

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()
        _waits.remove(done)
        _show("")


@contextlib.contextmanager
def reporting() -> Iterator[Callable[[str], None]]:
    """For work that can say how far it is."""
    due = time.monotonic() + _PATIENCE

    def report(message: str) -> None:
        nonlocal due
        if time.monotonic() >= due and _is_on():
            due = time.monotonic() + 0.2
            _show(message)

    try:
        yield report
    finally:
        _show("")


def bar(done: int, total: int) -> str:
    return f"[{'#' * (20 * done // total):<20}] {done:,} of {total:,}"

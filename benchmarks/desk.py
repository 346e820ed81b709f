"""A mixed book, a stochastic-local day and ordinary calls, in new processes, beside the last release."""

import functools
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks import desk_tasks, previous_release
from benchmarks.timing import ROOT, in_new_process, report, seconds

BOOK = """kind,strike,maturity,exercise,exercise_times,lower,upper,knock,monitoring,cash,pay
put,100,1,,,,,,,,
put,100,1,american,,,,,,,
put,100,1,bermudan,4,,,,,,
put,100,1,,,80,,out,,,
call,100,1,,,,130,out,,,
put,100,1,,,80,,in,,,
call,100,1,,,,130,in,,,
call,100,1,,,80,130,out,,,
put,100,1,,,80,,out,12,,
call,100,1,,,,130,out,12,,
call,100,1,,,,,,,1,
one-touch,,1,,,,130,,,1,hit
no-touch,,1,,,80,,,,1,
double-no-touch,,1,,,80,130,,,1,
"""
FLAGS = "--spot 100 --rate 0.03 --v0 0.04 --kappa 1.5 --theta 0.05 --sigma 0.6 --rho -0.7"


def _mixed_book(source: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "book.csv").write_text(BOOK)
        command = ["-P", "-m", "jaxheston", "book", f"{folder}/book.csv", "--out", f"{folder}/out.csv", *FLAGS.split()]
        runs = {"a mixed book": [], "the same with Greeks": ["--greeks"], "the same, repeated": ["--greeks"]}
        return {
            name: in_new_process(command + more, PYTHONPATH=source, XDG_CACHE_HOME=f"{folder}/cache{len(more)}")[0]
            for name, more in runs.items()
        }


def _twenty_notes(source: str) -> dict[str, float]:
    """The fit is made by the same release, and is not timed."""
    with tempfile.TemporaryDirectory() as folder:
        command, fit = ["-P", "-m", "jaxheston"], f"{folder}/fit.json"
        in_new_process(
            [*command, "calibrate", "--sample", "--model", "slv", "--out", fit],
            PYTHONPATH=source,
            XDG_CACHE_HOME=folder,
        )
        book = [
            *command,
            "book",
            "benchmarks/book_of_notes.jsonl",
            "--model",
            fit,
            "--greeks",
            "--out",
            f"{folder}/out.csv",
        ]
        names = "twenty notes with Greeks", "the notes again"
        return {name: in_new_process(book, PYTHONPATH=source, XDG_CACHE_HOME=folder)[0] for name in names}


def _in_turns(names: Iterable[str], sources: tuple[str, str], repeats: int) -> None:
    """The machine drifts within seconds, so two new processes take turns at each task."""

    def turn(process: subprocess.Popen, name: str) -> float:
        print(name, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    command = [sys.executable, ROOT / "benchmarks/desk_tasks.py"]
    start = functools.partial(subprocess.Popen, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    before, now = (start(env=os.environ | {"PYTHONPATH": source}) for source in sources)
    with before, now:
        for name in names:
            first, *later = ([turn(before, name), turn(now, name)] for _ in range(1 + repeats))
            _compare(f"{name}, first call", *first)
            if later:
                _compare(name, *np.min(later, axis=0))


def _compare(name: str, before: float, now: float) -> None:
    report(name, f"{before:.3g}; {now:.3g}; {now / before:.2f}")


def _interrupts() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would pass on that it ignores SIGINT
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--date", "2002-07-05", *FLAGS.split(), "--spot", "4468", "--greeks", "--out", f"{folder}/out.csv"]
        command, waits = [sys.executable, "-m", "jaxheston", "book", "benchmarks/book_of_notes.jsonl", *flags], []
        for number, delay in ((signal.SIGINT, 4), (signal.SIGTERM, 9), (signal.SIGINT, 15)):
            with subprocess.Popen(command, cwd=ROOT) as process:
                time.sleep(delay)
                process.send_signal(number)
                waits.append(seconds(process.wait))
            assert process.returncode == 128 + number
    report("the longest wait for a book to stop on a signal", f"{max(waits):.2f} s")


def run() -> None:
    report("seconds: the last release; now; their ratio", "")
    with previous_release.checked_out() as previous:
        _in_turns(desk_tasks.ORDINARY, (previous, str(ROOT)), repeats=10)
        _in_turns(desk_tasks.STOCHASTIC_LOCAL_DAY, (previous, str(ROOT)), repeats=0)
        for task in (_mixed_book, _twenty_notes):
            before, now = task(previous), task(str(ROOT))
            for name in now:
                _compare(name, before[name], now[name])
    _interrupts()

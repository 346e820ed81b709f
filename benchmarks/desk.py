"""A mixed book, a stochastic-local day and ordinary calls, in new processes, beside the last release."""

import functools
import json
import tempfile
from pathlib import Path

from benchmarks import previous_release
from benchmarks.timing import ROOT, in_new_process, report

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


def _task(name: str, source: str) -> dict[str, float]:
    return json.loads(in_new_process([str(ROOT / "benchmarks/desk_tasks.py"), name], PYTHONPATH=source)[2])


def run() -> None:
    report("seconds: the last release; now; their ratio", "")
    with previous_release.checked_out() as previous:
        scripts = (functools.partial(_task, name) for name in ("compiled_calls", "stochastic_local_day"))
        for task in (*scripts, _mixed_book, _twenty_notes):
            before, now = task(previous), task(str(ROOT))
            for name in now:
                report(name, f"{before[name]:.3g}; {now[name]:.3g}; {now[name] / before[name]:.2f}")

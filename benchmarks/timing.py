"""Measuring on a noisy machine: the best of several runs, with rivals taking turns."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax

ROOT = Path(__file__).parents[1]


def seconds(task: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(task())
    return time.perf_counter() - start


def best(*tasks: Callable[[], object], budget: float = 2.0) -> list[float]:
    """Each task's shortest time, after a first run that compiles it. A slow task is run once."""
    first = [seconds(task) for task in tasks]
    times = [[spent] for spent in first]
    for _ in range(3):
        for task, own in zip(tasks, times, strict=True):
            spent = 0.0
            while spent < budget / 3 and (len(own) < 2 or min(own) < budget):
                own.append(seconds(task))
                spent += own[-1]
    return [min(own) for own in times]


def in_new_process(arguments: list[str], cores: int | None = None, **environment: str) -> tuple[float, float, str]:
    """Seconds, peak memory in GB and standard output of `python *arguments`."""
    pinned = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))] if cores else []
    command = [*pinned, sys.executable, "-m", "benchmarks.measured", *arguments]
    environment = {"JAXHESTON_CACHE": str(int("XDG_CACHE_HOME" in environment))} | environment
    done = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, check=True)
    elapsed, peak, output = json.loads(done.stdout)
    return elapsed, peak, output


def report(name: str, value: str) -> None:
    print(f"{name:<65} {value}", flush=True)

"""Run calls of compiled programs, on one core or on several."""

import collections
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxheston._numerics.promotion import with_default_promotion

T = TypeVar("T")

_MOST_THREADS = 8  # each holds a solve in memory


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_turn(call: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """Start each call before waiting for the last, so that the device does not wait for the host."""
    earlier = call(items[0])
    for item in items[1:]:
        following = call(item)
        yield earlier
        earlier = following
    yield earlier


def side_by_side(call: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """The same results. A CPU device runs one thread's calls in turn, but those of several threads at once."""
    threads = 1 if len(items) < 2 or jax.config.jax_disable_jit else min(usable_cores(), _MOST_THREADS)  # type: ignore[attr-defined]
    if threads < 2:
        yield from in_turn(call, items)
        return
    double, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    @with_default_promotion
    def as_the_caller(item: Any) -> T:
        with jax.enable_x64(double), jax.default_device(device):
            return jax.block_until_ready(call(item))

    pool = ThreadPoolExecutor(threads)
    try:
        pending: collections.deque[Future[T]] = collections.deque()
        for item in items:
            pending.append(pool.submit(as_the_caller, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of independent tasks, whose programs can then compile at the same time."""
    return list(side_by_side(lambda task: task(), tasks))

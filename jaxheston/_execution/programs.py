"""`jax.jit`, with what shortens the wait for a first result."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxheston._execution.progress import waiting_for

# The programs here are many small kernels, which these options compile faster and run as fast.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
if jax.__version_info__ < (0, 11):
    CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False

# (jitted function, its static positions, arguments) -> its result
Store = Callable[[Any, tuple[int, ...], tuple[Any, ...]], Any]
_store: Store | None = None


def use_store(store: Store | None) -> None:
    """Hand every outermost call to `store`, which may have the program without tracing it."""
    global _store
    _store = store


def compiled(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    nested = jax.jit(function, static_argnums=static_argnums)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        options = CPU_OPTIONS if jax.default_backend() == "cpu" else None
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    seen: set[Any] = set()

    def run(arguments: tuple[Any, ...]) -> Any:
        return nested(*arguments) if is_under_transformation() else again(*arguments)  # only the outermost has options

    def again(*arguments: Any) -> Any:
        """For a caller that knows that the program is compiled, and that nothing is tracing."""
        return outermost()(*arguments) if _store is None else _store(outermost(), static_argnums, arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten([value for at, value in enumerate(arguments) if at not in static_argnums])
        key = hash((*(arguments[at] for at in static_argnums), structure, *map(np.shape, leaves)))
        if key in seen:
            return run(arguments)
        with collector_paused(), waiting_for("compiling"):
            result = run(arguments)
        seen.add(key)
        return result

    vars(call)["again"] = again
    return call


def is_under_transformation() -> bool:
    return get_opaque_trace_state() != _untraced()


@functools.cache
def _untraced() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing and reading create many lasting objects, which Python's garbage collector would keep revisiting."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()

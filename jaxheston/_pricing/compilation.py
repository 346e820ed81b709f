"""`jax.jit`, with the CPU options that halve the wait for a first result."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxheston._descriptions.validation import is_traced

# The programs here are many small kernels, which these options compile faster and run as fast.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
if jax.__version_info__ < (0, 11):
    CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def compiled(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    plain = jax.jit(function, static_argnums=static_argnums)
    quick = jax.jit(function, static_argnums=static_argnums, compiler_options=CPU_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Only an outermost call may carry options. Inside another, even a constant is traced.
        nested = any(map(is_traced, jax.tree.leaves(arguments))) or is_traced(jax.device_put(np.float32(0)))
        with _collector_paused():
            return (plain if nested or jax.default_backend() != "cpu" else quick)(*arguments)

    return call


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing creates many lasting objects, which Python's garbage collector would keep revisiting."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()

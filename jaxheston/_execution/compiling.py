"""What a program depends on, and how XLA is asked to compile it."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxheston._numerics.platforms import platform_in_use

# The programs here are many small kernels, which these options compile faster and run as fast.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
if jax.__version_info__ < (0, 11):
    CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False

# Changes to those, for code that hardly runs; and for kernels too short to be worth handing to other cores.
CHEAPLY: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
ON_ONE_CORE: dict[str, Any] = {"xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner"}
IN_VECTORS: dict[str, Any] = {name: True for name in CPU_OPTIONS if name == "xla_cpu_use_fusion_emitters"} | {
    "xla_backend_optimization_level": 2
}


class Key(NamedTuple):
    """All that a program depends on."""

    function: Callable[..., Any]
    static: tuple[Any, ...]
    structure: Any
    types: tuple[Any, ...]
    shardings: tuple[Any, ...] | None  # None inside a transformation, where JAX compiles it as part of another
    settings: tuple[Any, ...]


def compiler_options() -> dict[str, Any]:
    """The library's XLA options for the device in use, for `jax.jit(f, compiler_options=...)`."""
    return dict(CPU_OPTIONS) if platform_in_use() == "cpu" else {}


def compile_lowered(lowered: Any, changes: dict[str, Any]) -> Any:
    if platform_in_use() == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):  # another jaxlib may not know an option
            return lowered.compile(CPU_OPTIONS | changes)
    return lowered.compile()

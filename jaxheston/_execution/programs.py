"""Compile programs, keep them, and release them. They are the only state that outlives a call."""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from jaxheston._execution.cache_folder import default_store
from jaxheston._execution.compiling import IN_VECTORS, ON_ONE_CORE, Key, compile_lowered
from jaxheston._execution.devices import spread_over
from jaxheston._execution.executor import Spread
from jaxheston._execution.program_store import ProgramStore
from jaxheston._execution.progress import waiting_for
from jaxheston._execution.stages import compile_program
from jaxheston._numerics.platforms import is_accelerator
from jaxheston._numerics.precision import gives_way, in_supported_precision, narrowed

_SETTINGS = (
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)
_MOST_PROGRAMS, _FEWEST_PROGRAMS = 128, 4
_SHARE_OF_MAPPINGS = 0.5  # of the memory mappings that Linux allows a process. One program can take over a thousand


class _Entry:
    """Threads that need the same program wait for one of them to compile it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Any = None


_lock = threading.Lock()
_entries: collections.OrderedDict[Key, _Entry] = collections.OrderedDict()
_store: Callable[[], ProgramStore | None] = default_store


def use_store(store: ProgramStore | None) -> None:
    """Ask `store` for every program from now on. It may have one without tracing it."""
    global _store
    _store = lambda: store  # noqa: E731
    release_programs()


def release_programs() -> None:
    with _lock:
        _entries.clear()


def compiled(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit`, with programs that are kept here. The static arguments must come first."""
    count = len(static_argnums)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        static, varying = arguments[:count], arguments[count:]
        if gives_way():
            varying = narrowed(varying)
            with in_supported_precision():
                return call(*static, *varying)
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return function(*static, *jax.tree.map(jnp.asarray, varying))
        leaves, structure = jax.tree.flatten(varying)
        shardings = None if is_under_transformation() else tuple(map(_committed_sharding, leaves))
        settings = tuple(getattr(jax.config, name) for name in _SETTINGS)
        key = Key(function, static, structure, tuple(map(jax.typeof, leaves)), shardings, settings)
        return _program(key, varying)(*varying)

    return call


def _committed_sharding(leaf: Any) -> Any:
    return leaf.sharding if getattr(leaf, "committed", False) else None


def _program(key: Key, arguments: tuple[Any, ...]) -> Any:
    with _lock:
        entry = _entries.get(key) or _entries.setdefault(key, _Entry())
        _entries.move_to_end(key)
    with entry.lock:
        if entry.program is None:
            _make_room()
            entry.program = _build(key, arguments)
    return entry.program


def _build(key: Key, arguments: tuple[Any, ...]) -> Any:
    def function(*varying: Any) -> Any:  # JAX holds what it compiles for a function only as long as that lives
        with spread_over(None):  # a program depends on its key alone
            return key.function(*key.static, *varying)

    function.__name__ = key.function.__name__
    if key.shardings is None:
        return jax.jit(function)
    spread = _spread_in(key.static)
    on_one_cpu = not (spread.mesh or any(key.shardings) or is_accelerator())
    changes = ON_ONE_CORE if spread.one_core else IN_VECTORS if spread.in_vectors else {}
    build = functools.partial(compile_program, function, arguments, changes=changes, on_one_cpu=on_one_cpu)
    with waiting_for("compiling"), _without_collecting():
        return build(compile_lowered) if (store := _store()) is None else store(key, build)


def _spread_in(static: tuple[Any, ...]) -> Spread:
    """A function that says where it runs does so through a static argument."""
    parts = (part for own in static for part in (own if type(own) is tuple else [own]))
    return next((part for part in parts if isinstance(part, Spread)), Spread())


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects that all live on. Searching them for garbage would take a quarter of its time."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def _make_room() -> None:
    """Release the programs that were used longest ago. One that is running lives until it returns."""
    while len(_entries) > _MOST_PROGRAMS or (len(_entries) > _FEWEST_PROGRAMS and _is_short_of_mappings()):
        with _lock:
            for _ in range(len(_entries) // 4):
                _entries.popitem(last=False)
        gc.collect()


def _is_short_of_mappings() -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE_OF_MAPPINGS * limit
    except (OSError, ValueError):  # other systems have no such limit
        return False


def is_under_transformation() -> bool:
    return get_opaque_trace_state() != _untraced()


@functools.cache
def _untraced() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()

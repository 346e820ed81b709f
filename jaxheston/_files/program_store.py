"""Compiled programs kept on disk. JAX's own cache is looked up only after tracing, which takes as long again."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.sharding import Mesh

from jaxheston._files.tables.output import replacing

_DIGEST_BYTES = 32
_OPTIONS = ("jax_enable_x64", "jax_default_device", "jax_default_prng_impl", "jax_threefry_partitionable")


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can change a file or a folder. Windows has no such modes, and keeps profiles apart."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


class ProgramStore:
    """A `compilation.Store`. Like JAX's cache it holds machine code, so the folder must be the user's own."""

    def __init__(self, folder: Path, after_writing: Callable[[], None]) -> None:
        self._folder, self._after_writing = folder, after_writing
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        self._setting = (
            hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest(),
            (jax.__version__, jaxlib.__version__, platform.python_version()),
            sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_"))),
        )
        self._loaded: dict[Any, Any] = {}

    def __call__(self, function: Any, static_argnums: tuple[int, ...], arguments: tuple[Any, ...]) -> Any:
        fixed = tuple(arguments[position] for position in static_argnums)
        varying = [value for position, value in enumerate(arguments) if position not in static_argnums]
        leaves, structure = jax.tree.flatten(varying)
        call = fixed, structure, tuple(map(jax.typeof, leaves)), tuple(getattr(jax.config, name) for name in _OPTIONS)
        if (function, call) not in self._loaded:
            self._loaded[function, call] = self._find(function, call, arguments, varying)
        program = self._loaded[function, call]
        return program(*varying) if program else function(*arguments)

    def _find(self, function: Any, call: Any, arguments: tuple[Any, ...], varying: list[Any]) -> Any:
        try:
            described = _described((function.__wrapped__, call[:2])), call[2:]
        except LookupError:
            return None
        devices = [(device.device_kind, device.client.platform_version) for device in jax.devices()]
        identity = repr((self._setting, devices, described))
        path = self._folder / f"program-{hashlib.sha256(identity.encode()).hexdigest()}"
        if (program := _load(path, varying)) is None:
            program = _compile(path, function.lower(*arguments))
            self._after_writing()
        return program


def _described(value: Any) -> Any:
    """In words that hold across processes, or LookupError: a user's own code can change under its name."""
    if isinstance(value, type | types.FunctionType):
        if not value.__module__.startswith(("jaxheston.", "builtins", "optax.")) or "<" in value.__qualname__:
            raise LookupError
        return value.__module__, value.__qualname__
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, functools.partial):
        return _described((value.func, value.args, *value.keywords.items()))
    if dataclasses.is_dataclass(value):
        return _described((type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))))
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    if isinstance(value, Mesh) and list(value.devices.flat) == jax.devices()[: value.size]:
        return value.size  # a stored program is loaded on the first devices
    if not (value is None or isinstance(value, str | int | float | np.dtype | np.generic)):
        raise LookupError
    return value


def _load(path: Path, arguments: list[Any]) -> Any:
    """None if it is missing, damaged or not the user's own."""
    try:
        with path.open("rb") as file:
            stored = file.read() if is_private(os.fstat(file.fileno())) else b""
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() != digest:
            return None
        path.touch()  # the cache keeps what was used last
        program, result, devices = pickle.loads(content)
        signature = jax.tree.structure((tuple(arguments), {}))
        return serialize_executable.deserialize_and_load(
            program, signature, result, execution_devices=jax.devices()[:devices]
        )
    except (OSError, jax.errors.JaxRuntimeError):
        return None


def _compile(path: Path, lowered: Any) -> Any:
    if "lapack" in lowered.as_text():  # JAX loads LAPACK only while tracing, so these are left to its cache
        return lowered.compile()
    with contextlib.suppress(OSError):
        path.unlink()  # whatever is there did not load
    with _without_jax_cache():
        program = lowered.compile()
    unkept = (OSError, ValueError, TypeError, AttributeError, NotImplementedError, pickle.PicklingError)
    with contextlib.suppress(*unkept), replacing(path) as temporary:
        serialised, _, result = serialize_executable.serialize(program)
        devices = max(len(sharding.device_set) for sharding in jax.tree.leaves(program.output_shardings))
        content = pickle.dumps((serialised, result, devices))
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
        temporary.chmod(0o600)
    return program


@contextlib.contextmanager
def _without_jax_cache() -> Iterator[None]:
    """A program that came from that cache has lost its machine code by the time it is serialised again."""
    enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", enabled)
        compilation_cache.reset_cache()

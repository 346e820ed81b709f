"""Compiled programs kept on disk. JAX's own cache is looked up only after tracing, which takes as long again."""

import contextlib
import hashlib
import os
import pickle
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

import jaxheston
from jaxheston._files.tables.output import replacing

_DIGEST_BYTES = 32


class ProgramStore:
    """A `compilation.Store`. Like JAX's cache it holds machine code, so the folder must be the user's own."""

    def __init__(self, folder: str) -> None:
        self._folder = Path(folder)
        sources = sorted(Path(jaxheston.__file__).parent.rglob("*.py"))
        self._setting = (
            hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest(),
            (jax.__version__, jaxlib.__version__, platform.python_version()),
            (platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions")),
            sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_"))),
        )
        self._loaded: dict[str, Any] = {}

    def __call__(self, function: Any, static_argnums: tuple[int, ...], arguments: tuple[Any, ...]) -> Any:
        fixed = [arguments[position] for position in static_argnums]
        varying = [value for position, value in enumerate(arguments) if position not in static_argnums]
        leaves, structure = jax.tree.flatten(varying)
        if "<function" in str(structure):  # a payoff, which its name does not describe
            return function(*arguments)
        # Other functions are the package's own, so they go by name.
        call = (function.__module__, function.__name__, fixed, structure, [jax.typeof(leaf) for leaf in leaves])
        devices = [(device.device_kind, device.client.platform_version) for device in jax.devices()]
        identity = re.sub(r" at 0x\w+", "", repr((self._setting, devices, call)))
        if identity not in self._loaded:
            path = self._folder / f"program-{hashlib.sha256(identity.encode()).hexdigest()}"
            self._loaded[identity] = _load(path, varying) or _compile(path, function.lower(*arguments))
        return self._loaded[identity](*varying)


def _load(path: Path, arguments: list[Any]) -> Any:
    """None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() != digest:
            return None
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
    with _without_jax_cache():
        program = lowered.compile()
    with contextlib.suppress(OSError, ValueError, NotImplementedError), replacing(path) as temporary:
        serialised, _, result = serialize_executable.serialize(program)
        devices = max(len(sharding.device_set) for sharding in jax.tree.leaves(program.output_shardings))
        content = pickle.dumps((serialised, result, devices))
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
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

"""Traced programs kept on disk. JAX's own cache saves compilation, but tracing takes as long again."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import jaxheston
from jaxheston._files.output import replacing
from jaxheston._pricing.compilation import compiled

_DIGEST_BYTES = 32


def run_cached(function: Callable[[Any], jax.Array], argument: Any, label: str) -> jax.Array:
    """`function(argument)`. `label` and the argument's structure must settle all that `function` does."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder is None:
        return compiled(function)(argument)
    leaves, structure = jax.tree.flatten(argument)
    sources = sorted(Path(jaxheston.__file__).parent.rglob("*.py"))
    identity = (label, str(structure), [jax.typeof(leaf) for leaf in leaves], jax.__version__, jax.default_backend())
    key = hashlib.sha256(b"".join([repr(identity).encode(), *(source.read_bytes() for source in sources)]))
    path = Path(folder) / f"program-{key.hexdigest()}"
    program = _read(path)
    if program is None:
        flat = jax.jit(lambda *leaves: function(jax.tree.unflatten(structure, leaves)))
        program = jax.export.export(flat)(*leaves).serialize()
        with contextlib.suppress(OSError), replacing(path) as temporary:
            temporary.write_bytes(hashlib.sha256(program).digest() + program)
    return compiled(jax.export.deserialize(program).call)(*leaves)


def _read(path: Path) -> bytearray | None:
    """None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, program = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return bytearray(program) if hashlib.sha256(program).digest() == digest else None

"""Choosing the cache of programs, and adding JAX's own to it."""

import os
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxheston._execution.cache_folder import default_root, own_folder, store_in, trim
from jaxheston._execution.program_store import JAX_CACHE
from jaxheston._execution.programs import use_store


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path | None:
    """Choose the folder of compiled programs, and turn on JAX's own persistent cache there, as the command line does.

    The library's programs are kept even without this call. With it, so are those under your own `jit` and `grad`.

    `path` defaults to `JAX_COMPILATION_CACHE_DIR`, or else `jaxheston` under `XDG_CACHE_HOME` or `~/.cache`.
    The programs used longest ago are deleted beyond 1 GB.

    Returns the folder. The cache holds machine code, so if others could write to the folder, or you cannot,
    there is a warning, no cache and the result None.
    """
    # A damaged or full cache costs only time.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR", "") if path is None else os.fspath(path)
    if path is None and "://" in named:  # a bucket, which is JAX's own business
        return None
    try:
        root = Path(named).expanduser().resolve() if named else default_root()
        folder = own_folder(root)
    except (OSError, RuntimeError) as error:
        reason = f"{error.strerror}: {error.filename}" if getattr(error, "filename", None) else error  # type: ignore[union-attr]
        warnings.warn(f"Compiled programs are not kept, because the cache is skipped. {reason}.", stacklevel=2)
        _use(None)
        return None
    trim(root)
    _use(folder)
    return root


def _use(folder: Path | None) -> None:
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    compilation_cache.reset_cache()
    use_store(store_in(folder) if folder and JAX_CACHE.is_enabled else None)

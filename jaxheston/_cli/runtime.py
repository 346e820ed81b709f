"""JAX's settings for a command. The library itself changes none."""

import contextlib
import os
import tempfile
import warnings
from pathlib import Path


def configure_jax(every_core: bool = False) -> None:
    """Double precision, the persistent compilation cache, and if asked a device for each core."""
    import jax

    from jaxheston._cli.programs import ProgramStore
    from jaxheston._pricing.compilation import use_store

    jax.config.update("jax_enable_x64", True)
    if (
        every_core
        and jax.config.values["jax_num_cpu_devices"] < 0
        and "device_count" not in os.environ.get("XLA_FLAGS", "")
    ):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        with contextlib.suppress(RuntimeError):  # inside a program that has already used JAX
            jax.config.update("jax_num_cpu_devices", cores)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # A damaged or full cache costs only time.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")
    if "://" in os.environ.get("JAX_COMPILATION_CACHE_DIR", ""):  # a bucket, which is JAX's own business
        return
    folder = _cache_folder()
    jax.config.update("jax_compilation_cache_dir", folder)
    if folder is not None and jax.config.values["jax_enable_compilation_cache"]:
        use_store(ProgramStore(folder))


def _cache_folder() -> str | None:
    try:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or Path(base) / "jaxheston")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return str(folder)

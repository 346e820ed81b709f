"""The folder in which compiled programs outlive a process."""

import contextlib
import hashlib
import os
import platform
import re
import stat
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from jaxheston._execution.programs import use_store
from jaxheston._files.program_store import JAX_CACHE, ProgramStore, is_private

_MAX_BYTES = 1_000_000_000
# Our programs, and those of JAX's own cache, in our folder for a processor. Nothing else is ever deleted.
_OWN_FILE = re.compile(r"cpu-[0-9a-f]{12}/(program-[0-9a-f]{64}|.+-[0-9a-f]{64}-cache)")


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs between processes, as the command line does. Call it before the first price.

    `path` defaults to `JAX_COMPILATION_CACHE_DIR`, or else `jaxheston` under `XDG_CACHE_HOME` or `~/.cache`.
    The programs used longest ago are deleted beyond 1 GB. This also turns on JAX's own persistent cache.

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
        root = Path(named or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "jaxheston")).expanduser().resolve()
        folder = _own_folder(root)
    except (OSError, RuntimeError) as error:
        reason = f"{error.strerror}: {error.filename}" if getattr(error, "filename", None) else error  # type: ignore[union-attr]
        warnings.warn(f"Compiled programs are not kept, because the cache is skipped. {reason}.", stacklevel=2)
        _use(None)
        return None
    _trim(root)
    _use(folder)
    return root


def _use(folder: Path | None) -> None:
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    compilation_cache.reset_cache()
    use_store(ProgramStore(folder, lambda: _trim(folder.parent)) if folder and JAX_CACHE.is_enabled else None)


def _own_folder(root: Path) -> Path:
    """One for each kind of processor, since machines may share a home folder."""
    folder = root / f"cpu-{processor_key()}"
    for place in (root, folder):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not is_private(place.stat()):
            raise PermissionError(f"Another user owns {place} or can write to it")
    for parent in root.parents if hasattr(os, "getuid") else ():
        if _others_can_swap(parent.stat()):
            raise PermissionError(f"Another user owns {parent} or can write to it")
    tempfile.TemporaryFile(dir=folder).close()
    return folder


def _others_can_swap(folder: os.stat_result) -> bool:
    """Whether another ordinary user could put something else in the place of one of its entries."""
    if folder.st_uid not in (0, os.getuid()):
        return True
    by_group = folder.st_mode & stat.S_IWGRP and not _is_own_group(folder.st_gid)
    return bool(by_group or folder.st_mode & stat.S_IWOTH) and not folder.st_mode & stat.S_ISVTX


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of their own name, and let it write to their folders."""
    import grp
    import pwd

    with contextlib.suppress(KeyError):
        group, user = grp.getgrgid(number), pwd.getpwuid(os.getuid())
        return user.pw_uid != 0 and group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}
    return False


def processor_key() -> str:
    """It differs between processors whose instruction sets do."""
    traits = {platform.machine(), str(np.show_config(mode="dicts").get("SIMD Extensions"))}
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="ascii", errors="replace") as file:
        traits.update(next((line for line in file if line.startswith(("flags", "Features"))), "").split())
    return hashlib.sha256(" ".join(sorted(traits)).encode()).hexdigest()[:12]


def _trim(root: Path) -> None:
    with contextlib.suppress(OSError):  # another process may be doing the same
        own = (path for path in root.glob("cpu-*/*") if _OWN_FILE.fullmatch(path.relative_to(root).as_posix()))
        files = [(path.stat(), path) for path in own]
        total = 0
        for status, path in sorted(files, key=lambda pair: -max(pair[0].st_mtime, pair[0].st_atime)):
            if (total := total + status.st_size) > _MAX_BYTES:
                path.unlink()

"""The folder in which compiled programs outlive a process."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import stat
import tempfile
from pathlib import Path

import numpy as np

from jaxheston._execution.program_store import ProgramStore, is_private

_MAX_BYTES = 1_000_000_000
# Our programs, and those of JAX's own cache, in our folder for a processor. Nothing else is ever deleted.
_OWN_FILE = re.compile(r"cpu-[0-9a-f]{12}/(program-[0-9a-f]{64}|.+-[0-9a-f]{64}-cache)")


def is_switched_off() -> bool:
    return os.environ.get("JAXHESTON_CACHE", "").lower() in ("0", "false", "off", "no")


def default_root() -> Path:
    """A home folder is never created: one that is missing raises, as one that is unknown does."""
    if named := os.environ.get("XDG_CACHE_HOME"):
        return Path(named, "jaxheston").expanduser().resolve()
    return (Path.home().resolve(strict=True) / ".cache" / "jaxheston").resolve()


@functools.cache
def default_store() -> ProgramStore | None:
    """Nobody asked for this cache, so where it cannot be had, nothing is said."""
    with contextlib.suppress(OSError, RuntimeError):
        return None if is_switched_off() else store_in(own_folder(default_root()))
    return None


def store_in(folder: Path) -> ProgramStore:
    return ProgramStore(folder, functools.partial(trim, folder.parent))


def own_folder(root: Path) -> Path:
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


def trim(root: Path) -> None:
    with contextlib.suppress(OSError):  # another process may be doing the same
        own = (path for path in root.glob("cpu-*/*") if _OWN_FILE.fullmatch(path.relative_to(root).as_posix()))
        files = [(path.stat(), path) for path in own]
        total = 0
        for status, path in sorted(files, key=lambda pair: -max(pair[0].st_mtime, pair[0].st_atime)):
            if (total := total + status.st_size) > _MAX_BYTES:
                path.unlink()

"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

_partial_files: set[Path] = set()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary file that takes the place of `path` only once it is complete."""
    target = Path(path).expanduser().resolve()
    check_writable(target)
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    _partial_files.add(temporary)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
        _partial_files.discard(temporary)


def abandon_partial_files() -> None:
    """For a process that is about to end without unwinding."""
    for temporary in list(_partial_files):
        with contextlib.suppress(OSError):
            temporary.unlink()


def check_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path.name}: the folder {path.parent} does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path.name}: the folder {path.parent} is read-only.")
    if path.exists() and not path.is_file():
        raise ValueError(f"Cannot write {path}: it is not a regular file.")


def check_outputs(inputs: Iterable[Path | None], *outputs: Path | None) -> None:
    """Before any long work: each output can be written, and is not another file of this run under any name."""
    taken = [path.expanduser().resolve() for path in inputs if path is not None]
    for path in (path.expanduser().resolve() for path in outputs if path is not None):
        check_writable(path)
        if any(_same_file(path, other) for other in taken):
            raise ValueError(f"{path.name} is already an input or an output of this run. Choose another name.")
        taken.append(path)


def _same_file(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    # Until they exist, nothing tells whether the file system ignores case.
    return one.name.casefold() == other.name.casefold() and other.parent.exists() and one.parent.samefile(other.parent)

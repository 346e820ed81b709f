"""Whether the package's files are still those that were there when it was imported."""

import contextlib
from pathlib import Path


def source_files() -> list[Path]:
    return sorted(Path(__file__).parent.rglob("*.py"))


def _stamps() -> list[tuple[int, int]] | None:
    with contextlib.suppress(OSError):
        return [(status.st_mtime_ns, status.st_size) for status in map(Path.stat, source_files())]
    return None


_AT_IMPORT = _stamps()


def is_as_imported() -> bool:
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT

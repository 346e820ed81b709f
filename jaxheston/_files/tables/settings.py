"""A small file of named values, in TOML or JSON."""

import json
import os
import tomllib
from pathlib import Path
from typing import Any

_MAX_BYTES = 20_000_000


def read_settings(path: str | os.PathLike[str], what: str) -> dict[str, Any]:
    """`what` says, for messages, what the file should be."""
    path = Path(path).expanduser()
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path.name} is too large to be {what}.")
    content = path.read_bytes()
    try:
        text = content.decode(encoding_of(content))
        return json.loads(text, object_pairs_hook=unique_keys) if text.lstrip()[:1] == "{" else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path.name} is not {what} in TOML or JSON: {error}.") from None


def encoding_of(head: bytes) -> str:
    return "utf-16" if head[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """For `json.loads`, which would keep the last of two values in silence."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"{key!r} is given twice")
        found[key] = value
    return found

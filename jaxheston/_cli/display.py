"""Tables, progress and JSON on the terminal."""

import json
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(record, indent=2, allow_nan=False))


def say(message: str, to_output: bool = False) -> None:
    """By default to standard error, and without control characters that a file's text could carry."""
    print("".join(c if c.isprintable() else " " for c in message), file=sys.stdout if to_output else sys.stderr)


def working(message: str) -> AbstractContextManager[Callable[..., None]]:
    """A status line, if standard error is a terminal."""
    from jaxheston._execution.progress import waiting_for

    return waiting_for(message)

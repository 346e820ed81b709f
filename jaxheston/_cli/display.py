"""Tables, progress and JSON on the terminal."""

import json
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(record, indent=2, allow_nan=False))


def print_table(headers: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_header=any(headers))
    for number, header in enumerate(headers):
        table.add_column(header, justify="right" if number else "left")
    for row in rows:
        table.add_row(*row)
    Console(markup=False, highlight=False, emoji=False).print(table)


def say(message: str, to_output: bool = False) -> None:
    """By default to standard error, and without control characters that a file's text could carry."""
    print("".join(c if c.isprintable() else " " for c in message), file=sys.stdout if to_output else sys.stderr)


def working(message: str) -> AbstractContextManager[Callable[..., None]]:
    """A status line, if standard error is a terminal."""
    from jaxheston._execution.progress import waiting_for

    return waiting_for(message)

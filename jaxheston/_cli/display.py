"""Tables, progress and JSON on the terminal."""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator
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


@contextlib.contextmanager
def working(first: str) -> Iterator[Callable[[str], None]]:
    """A status line on a terminal. Elsewhere, a line every few seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        from jaxheston._execution.progress import shown_by

        status = Console(stderr=True).status(Text(first))
        with status, shown_by(lambda detail: status.update(Text(f"{first}: {detail}" if detail else first))):
            yield lambda message: status.update(Text(message))
        return
    last = time.monotonic()

    def occasionally(message: str) -> None:
        nonlocal last
        if time.monotonic() - last > 5:
            last = time.monotonic()
            say(message)

    yield occasionally

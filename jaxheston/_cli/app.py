"""The `jaxheston` command. JAX loads only inside a command, so that `--help` answers at once."""

import gc
import io
import sys
import warnings
from typing import Annotated

import typer

import jaxheston
from jaxheston._cli import display
from jaxheston._cli.book import book
from jaxheston._cli.calibrate import calibrate
from jaxheston._cli.desk import explain, morning, scenarios
from jaxheston._cli.flags import Command, Group, with_groups
from jaxheston._cli.interrupts import stop_on_signals
from jaxheston._cli.price import price
from jaxheston._cli.quotes import quotes

app = typer.Typer(cls=Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (price, quotes, calibrate, book, explain, scenarios, morning):
    app.command(cls=Command)(with_groups(command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxheston {jaxheston.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    """Price and calibrate under Heston and its relatives. Times are years; rates, decimals."""


def run(arguments: list[str]) -> int:
    """Run a command and return its exit status. Errors are one line on standard error."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: display.say(f"Warning: {message}")
            return app(arguments or ["--help"], prog_name="jaxheston", standalone_mode=False) or 0
    except OSError as error:
        message = f"{error.strerror}: {error.filename}" if error.filename else str(error)
    except ValueError as error:
        message = str(error)
    except Exception as error:
        if not hasattr(error, "format_message"):  # how Typer marks a mistake in the arguments
            raise
        message = error.format_message()
    display.say(f"Error: {' '.join(message.split())}")
    return 2


def main() -> None:
    stop_on_signals()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    # Imports and tracing create a million lasting objects, which the collector would keep revisiting.
    gc.set_threshold(500_000)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)

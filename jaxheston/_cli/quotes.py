"""`jaxheston quotes`."""

from pathlib import Path
from typing import Annotated, Any

import jaxheston as jh
from jaxheston._cli import display, options, reading
from jaxheston._cli.flags import flag
from jaxheston._cli.runtime import configure_jax


def quotes(
    *,
    file: reading.File = None,
    sample: reading.Sample = False,
    market: options.MarketFlags,
    quote_flags: reading.QuoteFlags,
    table: options.TableFlags,
    filter_flags: reading.FilterFlags,
    plot: Annotated[Path | None, flag("Output", "Draw the smiles: PNG, PDF or SVG.")] = None,
    rows: reading.Rows = None,
    as_json: options.Json = False,
) -> None:
    """Show how a file of quotes is read, without fitting a model."""
    options.check_picture("--plot", plot)
    configure_jax()
    from jaxheston._descriptions.summary import Section
    from jaxheston._files.tables.output import check_outputs

    file = reading.source(file, sample)
    check_outputs((file, quote_flags.options), plot, rows)
    found = reading.read(file, market, (quote_flags, table, filter_flags), rows)
    if plot is not None:
        jh.plot_quotes(found, plot)
    if as_json:
        display.print_json(_record(found))
    else:
        columns = [(header, role.replace("_", " ")) for role, header in found.columns.items()]
        print(Section(("Column", "read as"), columns, ["", *found.notes]).as_text(), end="\n\n")
        print(*(section._replace(remarks=()).as_text() for section in found._sections()), sep="\n\n")
    for warning in found.warnings:
        display.say(f"Warning: {warning}")


def _record(found: "jh.Quotes") -> dict[str, Any]:
    from jaxheston._files.fits import plain

    named = {name: getattr(found, name) for name in ("columns", "date", "market", "dropped", "notes", "warnings")}
    expiries = [expiry._asdict() for expiry in found._by_expiry()]
    return plain({"quotes_used": len(found), "exercise": found.option.exercise, "expiries": expiries} | named)

"""`jaxheston book`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxheston as jh
from jaxheston._cli import display, options
from jaxheston._cli.flags import flag
from jaxheston._cli.runtime import configure_jax


def book(
    file: Annotated[
        Path,
        typer.Argument(help="Trades as CSV, TSV, Excel, Parquet, JSON, JSON Lines or TOML.", show_default=False),
    ],
    out: Annotated[
        Path, flag("Output", "The CSV, TSV or Parquet file to write: the book's columns, then the results.")
    ],
    model_flags: options.ModelFlags,
    market_flags: options.MarketFlags,
    method: options.MethodFlags,
    table: options.TableFlags,
    risk: options.RiskFlags,
    markets: Annotated[
        Path | None,
        flag("Market", "A day's markets in TOML or JSON, in place of the model and market.", metavar="FILE"),
    ] = None,
    fixings: options.Fixings = None,
    greeks: Annotated[bool, flag("Output", "Add the Greeks.", "--greeks")] = False,
    errors: Annotated[bool, flag("Output", "Add each price's estimated error.", "--errors")] = False,
    as_json: options.Json = False,
) -> None:
    """Price a book of contracts on every core. The status is 1 if some rows could not be priced."""
    if out.suffix.lower() in (".xlsx", ".xls", ".ods", ".json", ".jsonl"):
        raise ValueError(f"--out cannot write {out.name!r}. Give it the ending .csv, .tsv or .parquet.")
    configure_jax(method.single)
    from jaxheston._descriptions.summary import of_batch
    from jaxheston._files.books.request import Request
    from jaxheston._files.books.writing import write_book
    from jaxheston._files.fit_markets import date_of_dividends
    from jaxheston._files.fits import plain
    from jaxheston._files.tables.output import check_outputs
    from jaxheston._pricing.greeks import label_of, vega_remarks

    check_outputs((file, model_flags.saved, fixings), out, risk.table, risk.picture)
    fields = market_flags.fields()
    model, market, fit = model_flags.resolve(fields)
    if markets is not None and (model or fields or market_flags.date or risk.wanted):
        raise ValueError("--markets takes the place of the model, the market and the date, and has no --risk.")
    risk.check(model_flags, fit)
    day = None if markets is None else jh.read_markets(markets)
    check_outputs(day.files if day else (), out)
    done = 0
    with display.working("Pricing") as report:

        def advance(count: int) -> None:
            nonlocal done
            done += count
            report(f"Priced {done:,} rows")

        request = Request(
            model=model,
            market=fields if market is None else vars(market),
            day=day,
            method=method.asked(),
            greeks=greeks,
            errors=errors,
            slopes=risk.wanted,
            fit=fit if risk.wanted else None,
            fixings=fixings,
            date=market_flags.date or (fit.date if fit else None),
            dividends_date=date_of_dividends(fit, market),
            **table.settings(),
            progress=advance,
        )
        tally = write_book(file, out, request)
        if fit is not None and risk.wanted and tally.failed < tally.rows:
            from jaxheston._calibration.report.risk import risk_of_slopes

            risk.write(fit, risk_of_slopes(fit, tally.slopes[None])[0])
    for note in tally.notes:
        display.say(note)
    if as_json:
        display.print_json(
            {
                "rows": tally.rows,
                "priced": tally.rows - tally.failed,
                "failed": tally.failed,
                "out": str(out),
                "totals": plain(tally.totals),
                "totals_by_currency": plain(tally.totals_by_currency),
            }
        )
    else:
        print(f"Priced {tally.rows - tally.failed:,} of {tally.rows:,} rows into {out}.\n")
        is_mixed = day is not None or len(tally.totals_by_currency.keys() - {""}) > 1
        for currency, totals in (tally.totals_by_currency if is_mixed else {"": tally.totals}).items():
            columns = {name if day else label_of(name, model): total for name, total in totals.items()}
            title = f"Total in {currency}, by quantity" if currency else "Total, by quantity"
            print(of_batch(title, columns, vega_remarks(model) * greeks).as_text())
    if tally.failed:
        display.say(
            f"{tally.failed:,} could not be priced{', and are not in the risk' * risk.wanted}; "
            f"the status column says why. The first is {tally.first_failure}"
        )
        raise typer.Exit(1)

"""`jaxheston book`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxheston._cli import display, options
from jaxheston._cli.options import flag
from jaxheston._cli.runtime import configure_jax


def book(
    file: Annotated[Path, typer.Argument(help="Contracts: CSV, TSV or Excel.", show_default=False)],
    out: Annotated[Path, flag("Output", "The CSV or TSV file to write: the book's columns, then the results.")],
    saved: options.SavedFit = None,
    v0: options.V0 = None,
    kappa: options.Kappa = None,
    theta: options.Theta = None,
    sigma: options.Sigma = None,
    rho: options.Rho = None,
    spot: options.Spot = None,
    rate: options.Rate = None,
    dividend_yield: options.Yield = None,
    dividends: options.CashDividends = None,
    date: options.Date = None,
    method_name: options.MethodName = None,
    accuracy: options.Accuracy = None,
    columns: options.Columns = None,
    dayfirst: options.DayFirst = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    greeks: Annotated[bool, flag("Output", "Add the Greeks.", "--greeks")] = False,
    errors: Annotated[bool, flag("Output", "Add each price's estimated error.", "--errors")] = False,
    as_json: options.Json = False,
) -> None:
    """Price a table of contracts on every core. The status is 1 if some rows could not be priced."""
    if out.suffix.lower() in (".xlsx", ".xls", ".ods", ".json", ".parquet"):
        raise ValueError(f"--out writes CSV or TSV, so {out.name!r} would mislead. Give it the ending .csv or .tsv.")
    configure_jax(every_core=True)
    from jaxheston._files.books.pricing import Request
    from jaxheston._files.books.writing import write_book

    options.check_outputs((file, saved), out)
    fields = options.market_fields(spot, rate, dividend_yield, dividends)
    model, market, fit = options.model_and_market(saved, (v0, kappa, theta, sigma, rho), fields)
    done = 0
    with display.working("Pricing") as report:

        def advance(count: int) -> None:
            nonlocal done
            done += count
            report(f"Priced {done:,} rows")

        request = Request(
            model=model,
            market=fields if market is None else vars(market),
            method=options.choose_method(method_name, accuracy=accuracy),
            greeks=greeks,
            errors=errors,
            date=date or (fit.date if fit else None),
            columns=options.assignments("--column", columns, "strike=Basispreis"),
            dayfirst=dayfirst,
            decimal=decimal,
            sheet=sheet,
            progress=advance,
        )
        tally = write_book(file, out, request)
    for note in tally.notes:
        display.say(note)
    if as_json:
        display.print_json(
            {"rows": tally.rows, "priced": tally.rows - tally.failed, "failed": tally.failed, "out": str(out)}
        )
    else:
        print(f"Priced {tally.rows - tally.failed:,} of {tally.rows:,} rows into {out}.")
    if tally.failed:
        display.say(
            f"{tally.failed:,} could not be priced; the status column says why. The first is {tally.first_failure}"
        )
        raise typer.Exit(1)

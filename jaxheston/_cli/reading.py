"""The flags that say how to read a file of quotes, which `calibrate` and `quotes` share."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxheston as jh
from jaxheston._cli import display, options
from jaxheston._cli.flags import either, flag, given

File = Annotated[Path | None, typer.Argument(help="Quotes: CSV, TSV, Excel, JSON or Parquet.", show_default=False)]
Sample = Annotated[bool, flag("File", "Use the DAX sample in place of a file.", "--sample")]
Rows = Annotated[Path | None, flag("Output", "Write each quote, and why it was dropped, as CSV.")]


@dataclasses.dataclass
class QuoteFlags:
    options: Annotated[
        Path | None, flag("File", "A TOML or JSON file of a vendor's options. Flags outrank it.", metavar="FILE")
    ] = None
    exercise: Annotated[str | None, flag("File", "european or american; inferred by default.", metavar="NAME")] = None
    underlying: Annotated[str | None, flag("File", "Which one, if the file holds several.", metavar="NAME")] = None
    expiry: Annotated[
        str | None, flag("File", "The expiry, if the file has none; or the one to use.", metavar="DATE")
    ] = None
    expiry_day: Annotated[
        str | None, flag("File", "The day on which contract months expire, such as 'third Friday'.", metavar="DAY")
    ] = None
    kind: Annotated[
        str | None, flag("File", "call or put, if the file does not say; or the one to use.", metavar="NAME")
    ] = None

    delta: Annotated[
        str | None, flag("Currencies", "spot or forward; by default the pair's usual.", metavar="NAME")
    ] = None
    premium_adjusted: Annotated[bool, flag("Currencies", "Deltas include the premium.", "--premium-adjusted")] = False
    unadjusted: Annotated[bool, flag("Currencies", "They do not.", "--no-premium-adjusted")] = False
    atm: Annotated[str | None, flag("Currencies", "delta-neutral, forward or spot.", metavar="NAME")] = None
    strangle: Annotated[
        str | None, flag("Currencies", "Butterflies are market or smile strangles.", metavar="NAME")
    ] = None

    def settings(self) -> dict[str, Any]:
        adjusted = either(premium_adjusted=self.premium_adjusted, no_premium_adjusted=self.unadjusted)
        changes = {
            "exercise": self.exercise and self.exercise.lower(),
            "premium_adjusted": adjusted,
            "unadjusted": None,
        }
        return given(**vars(self) | changes)


@dataclasses.dataclass
class FilterFlags:
    min_days: Annotated[float | None, flag("Filters", "Leave out nearer expiries; 7 by default.", metavar="DAYS")] = (
        None
    )
    max_years: Annotated[float | None, flag("Filters", "Leave out expiries beyond this.", metavar="YEARS")] = None
    max_deviations: Annotated[
        float | None, flag("Filters", "Leave out wings beyond this; 4 by default.", metavar="NUMBER")
    ] = None
    stale_days: Annotated[
        float | None, flag("Filters", "The most days since the last trade; 7 by default.", metavar="DAYS")
    ] = None
    in_the_money: Annotated[bool, flag("Filters", "Use in-the-money quotes too.", "--in-the-money")] = False
    keep_arbitrage: Annotated[
        bool, flag("Filters", "Skip the checks across strikes and expiries.", "--keep-arbitrage")
    ] = False

    def settings(self) -> dict[str, Any]:
        if self == FilterFlags():
            return {}
        limits = given(**vars(self) | {"in_the_money": None, "keep_arbitrage": None})
        return {
            "filters": jh.Filters(**limits, out_of_the_money=not self.in_the_money, arbitrage=not self.keep_arbitrage)
        }


def source(file: Path | None, sample: bool) -> Path:
    if sample == (file is not None):
        raise ValueError("Give a file of quotes, or --sample for the DAX surface.")
    from jaxheston._files.quotes.reader import sample_path

    return file or sample_path()


def read(
    file: Path,
    market: options.MarketFlags,
    groups: tuple[QuoteFlags, options.TableFlags, FilterFlags],
    rows: Path | None,
) -> "jh.Quotes":
    from jaxheston._files.tables.output import replacing

    settings = {name: value for group in groups for name, value in group.settings().items()}
    with display.working("Reading the quotes"):
        quotes = jh.read_quotes(file, date=market.date, **market.fields(), **settings)
    if rows is not None:
        with replacing(rows) as temporary:
            quotes.table.to_csv(temporary, index=False)
    return quotes

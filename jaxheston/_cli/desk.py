"""`jaxheston explain`, `jaxheston scenarios` and `jaxheston morning`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxheston as jh
from jaxheston._cli import display, options
from jaxheston._cli.flags import flag, numbers
from jaxheston._cli.runtime import configure_jax

_SHOCK = "spot=-0.1,volatility=0.02"
_USUAL_SHOCKS = ["spot=-0.1", "spot=0.1", "volatility=0.02"]

BookFile = Annotated[Path, typer.Argument(help="The trades, as for the command book.", show_default=False)]
Before = Annotated[Path, flag("Market", "The earlier day's markets, in TOML or JSON.", metavar="FILE")]
Today = Annotated[Path, flag("Market", "The day's markets, in TOML or JSON.", "--markets", "--after", metavar="FILE")]
Earlier = Annotated[Path | None, flag("File", "The earlier day's book, to find closed trades.", metavar="FILE")]
Out = Annotated[Path | None, flag("Output", "The CSV or TSV file to write, with a row for each trade.")]
Shocks = Annotated[
    list[str] | None,
    flag(
        "Scenarios",
        f"Such as {_SHOCK}, rate=0.01, correlation=0.1 or spot:SPX=-0.1. Repeatable.",
        "--shock",
        metavar="MOVES",
    ),
]
Modules = Annotated[
    list[Path] | None, flag("File", "A Python file with a model or a contract of your own.", "--import", metavar="FILE")
]
Hold = Annotated[str, flag("Scenarios", "Quotes keep their volatility by strike or by moneyness.", metavar="NAME")]


def _shock(spelling: str) -> dict[str, Any]:
    shock: dict[str, Any] = {}
    for move in spelling.split(","):
        key, _, size = move.partition("=")
        what, _, name = key.strip().partition(":")
        moves = shock.setdefault(what, {})
        if name in moves:
            raise ValueError(f"--shock moves {key} twice.")
        moves[name] = numbers("--shock", size, _SHOCK, count=1)[0]
    return {what: moves[""] if list(moves) == [""] else moves for what, moves in shock.items()}


def _days(
    single: bool, modules: Modules, sources: list[Path], books: list[Path | None], outs: list[Path | None]
) -> list[Any]:
    """They are read once the outputs are known to be writable, since that may take fits."""
    configure_jax(single)
    from jaxheston._files.tables.output import check_outputs

    if wrong := [out.name for out in outs if out is not None and out.suffix.lower() not in (".csv", ".tsv")]:
        raise ValueError(f"--out cannot write {wrong[0]!r}. Give it the ending .csv or .tsv.")
    check_outputs([*books, *sources], *outs)
    for path in modules or ():
        options.run_module(path)
    days = [jh.read_markets(source) for source in sources]
    check_outputs([path for day in days for path in day.files], *outs)
    return days


def _report(tables: dict[str, tuple[Any, Path | None]], as_json: bool) -> None:
    """Write each table, and show its totals. The status is 1 if some rows failed."""
    from jaxheston._descriptions.summary import Section
    from jaxheston._files.books.writing import write_report
    from jaxheston._files.fits import plain

    failures, summary = [], {}
    for title, (table, out) in tables.items():
        if out is not None:
            write_report(table, out)
        totals, status = table.attrs["totals_by_currency"], table.iloc[:, -1]
        failed = status[~status.str.match("ok$|ended|blank$")]
        failures += [
            f"{title}: {len(failed):,} of {len(table):,} rows failed. The first says: {own}" for own in failed[:1]
        ]
        summary[title.lower()] = {"rows": len(table), "failed": len(failed), "totals_by_currency": plain(totals)}
        rows = [(name, *(f"{own[name]:,.2f}" for own in totals.values())) for name in next(iter(totals.values()), ())]
        if not as_json:
            print(Section((title, *totals), rows).as_text(), end="\n\n")
    if as_json:
        display.print_json(summary)
    for failure in failures:
        display.say(failure)
    if failures:
        raise typer.Exit(1)


def explain(
    file: BookFile,
    before: Before,
    markets: Today,
    method: options.MethodFlags,
    table: options.TableFlags,
    earlier_book: Earlier = None,
    out: Out = None,
    modules: Modules = None,
    as_json: options.Json = False,
) -> None:
    """Explain each trade's profit between two days by cause."""
    days = _days(method.single, modules, [before, markets], [file, earlier_book], [out])
    found = jh.explain(
        (earlier_book, file) if earlier_book else file, days[0], days[1], method.asked(), **table.settings()
    )
    _report({"Profit": (found, out)}, as_json)


def scenarios(
    file: BookFile,
    markets: Today,
    method: options.MethodFlags,
    table: options.TableFlags,
    shocks: Shocks = None,
    hold: Hold = "strike",
    out: Out = None,
    modules: Modules = None,
    as_json: options.Json = False,
) -> None:
    """Shock the spots, volatilities, rates and correlations, fit again, and price a book."""
    moves, (day,) = list(map(_shock, shocks or _USUAL_SHOCKS)), _days(method.single, modules, [markets], [file], [out])
    found = jh.market_scenarios(file, day, moves, method.asked(), hold=hold, **table.settings())
    _report({"Scenarios": (found, out)}, as_json)


def morning(
    file: BookFile,
    before: Before,
    markets: Today,
    out: Annotated[Path, flag("Output", "The folder for prices.csv, profit.csv and scenarios.csv.", metavar="FOLDER")],
    method: options.MethodFlags,
    table: options.TableFlags,
    earlier_book: Earlier = None,
    shocks: Shocks = None,
    hold: Hold = "strike",
    modules: Modules = None,
    as_json: options.Json = False,
) -> None:
    """Price a book with its Greeks, explain its profit, and run scenarios."""
    moves, reading = list(map(_shock, shocks or _USUAL_SHOCKS)), table.settings()
    out.mkdir(exist_ok=True)
    paths: list[Any] = [out / f"{name}.csv" for name in ("prices", "profit", "scenarios")]
    first, last = _days(method.single, modules, [before, markets], [file, earlier_book], paths)
    chosen = method.asked()
    with display.working("Pricing"):
        tables = {
            "Prices": jh.price_book(file, method=chosen, markets=last, greeks=True, **reading),
            "Profit": jh.explain((earlier_book, file) if earlier_book else file, first, last, chosen, **reading),
            "Scenarios": jh.market_scenarios(file, last, moves, chosen, hold=hold, **reading),
        }
    _report({title: (own, path) for (title, own), path in zip(tables.items(), paths, strict=True)}, as_json)

"""Options that several commands share, and their conversion to descriptions."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxheston as jh

if TYPE_CHECKING:
    from jaxheston._methods.method import Method

_METHODS = {
    "adi": "ADI",
    "fourier": "Fourier",
    "lines": "MethodOfLines",
    "splitting": "ComponentwiseSplitting",
    "explicit": "Explicit",
    "crank-nicolson": "CrankNicolson",
    "rkc": "RungeKuttaChebyshev",
    "monte-carlo": "MonteCarlo",
}


def flag(panel: str, description: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=description, rich_help_panel=panel, **{"show_default": False, **settings})


SavedFit = Annotated[Path | None, flag("Model", "A fit saved by calibrate --out: its model and market.", "--model")]
V0 = Annotated[float | None, flag("Model", "Initial variance: 0.04 for a volatility of 20%.")]
Kappa = Annotated[float | None, flag("Model", "Speed of mean reversion.")]
Theta = Annotated[float | None, flag("Model", "Long-run variance.")]
Sigma = Annotated[float | None, flag("Model", "Volatility of the variance.")]
Rho = Annotated[float | None, flag("Model", "Correlation of spot and variance.")]
Spot = Annotated[float | None, flag("Market", "The price of the underlying.")]
Rate = Annotated[str | None, flag("Market", "Continuously compounded: 0.03, or a curve, 0.5:0.03,2:0.035.")]
Yield = Annotated[str | None, flag("Market", "Dividend yield or foreign rate, written like --rate.")]
CashDividends = Annotated[list[str] | None, flag("Market", "A cash dividend, YEARS:AMOUNT. Repeatable.", "--dividend")]
Date = Annotated[str | None, flag("Market", "The valuation date, such as 2026-03-13.")]
MethodName = Annotated[str | None, flag("Method", f"One of {', '.join(_METHODS)}.", "--method")]
Accuracy = Annotated[str | None, flag("Method", "For ADI: fast, standard (the default) or high.")]
Columns = Annotated[
    list[str] | None, flag("File", "ROLE=HEADER, for a column of another name. Repeatable.", "--column")
]
DayFirst = Annotated[bool | None, flag("File", "How to read 01/02/2026.", "--dayfirst/--monthfirst")]
Decimal = Annotated[str | None, flag("File", "The decimal mark, a point or a comma.")]
Sheet = Annotated[str | None, flag("File", "The sheet of a workbook.")]
Json = Annotated[bool, flag("Output", "Print JSON, and nothing else, on standard output.", "--json")]


def numbers(name: str, spelling: str, example: str, separator: str = ",", count: int | None = None) -> list[float]:
    try:
        values = [float(part) for part in spelling.split(separator)]
    except ValueError:
        values = []
    if not values or count not in (None, len(values)):
        raise ValueError(f"{name} must be written like {example}, got {spelling!r}.")
    return values


def assignments(name: str, items: list[str] | None, example: str) -> dict[str, str]:
    for item in items or ():
        if "=" not in item:
            raise ValueError(f"{name} must be written like {example}, got {item!r}.")
    return {key.strip(): value for key, _, value in (item.partition("=") for item in items or ())}


def market_fields(
    spot: float | None, rate: str | None, dividend_yield: str | None, dividends: list[str] | None
) -> dict[str, Any]:
    """The fields of a Market that were given."""

    def pairs(name: str, items: list[str], example: str) -> list[tuple[float, ...]]:
        return list(zip(*(numbers(name, item, example, ":", 2) for item in items), strict=True))

    def rate_or_curve(name: str, spelling: str) -> Any:
        example = "0.03, or 0.5:0.03,2:0.035"
        if ":" not in spelling:
            return numbers(name, spelling, example, count=1)[0]
        times, rates = pairs(name, spelling.split(","), example)
        return jh.Curve(times=times, zero_rates=rates)

    fields: dict[str, Any] = {} if spot is None else {"spot": spot}
    for name, spelling in (("rate", rate), ("dividend_yield", dividend_yield)):
        if spelling is not None:
            fields[name] = rate_or_curve(f"--{name.replace('_', '-')}", spelling)
    if dividends:
        times, amounts = pairs("--dividend", [part for item in dividends for part in item.split(",")], "0.25:1.5")
        fields["dividends"] = jh.Dividends(times=times, amounts=amounts)
    return fields


def model_and_market(
    path: Path | None, parameters: tuple[float | None, ...], fields: dict[str, Any]
) -> tuple["jh.Heston | None", "jh.Market | None", "jh.Fit | None"]:
    """From a saved fit, with any flags on top, or from the flags alone."""
    names = [field.name for field in dataclasses.fields(jh.Heston)]
    given = {name: value for name, value in zip(names, parameters, strict=True) if value is not None}
    if path is not None:
        fit = jh.load_fit(path)
        return dataclasses.replace(fit.model, **given), dataclasses.replace(fit.market, **fields), fit
    if given and len(given) < len(names):
        raise ValueError(f"The model lacks {', '.join(f'--{name}' for name in names if name not in given)}.")
    return jh.Heston(**given) if given else None, jh.Market(**fields) if "spot" in fields else None, None


def choose_method(name: str | None, **adi_options: str | None) -> "Method":
    name = (name or "adi").lower()
    given = {key: value for key, value in adi_options.items() if value is not None}
    if name not in _METHODS:
        raise ValueError(f"--method must be one of {', '.join(_METHODS)}, got {name!r}.")
    if given and name != "adi":
        raise ValueError(f"--{next(iter(given))} applies only to --method adi.")
    return getattr(jh, _METHODS[name])(**given)


def check_outputs(inputs: tuple[Path | None, ...], *outputs: Path | None) -> None:
    """Before any long work: each output can be written, and would not replace another file of this run."""
    from jaxheston._files.tables.output import check_writable

    taken = [path.resolve() for path in inputs if path is not None]
    for path in (path.resolve() for path in outputs if path is not None):
        check_writable(path)
        if path in taken:
            raise ValueError(f"{path.name} is already an input or an output of this run. Choose another name.")
        taken.append(path)

"""Groups of flags that several commands share, and their conversion to descriptions."""

import dataclasses
import importlib.machinery
import sys
import types
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import jaxheston as jh
from jaxheston._cli.flags import assignments, either, flag, given, numbers, pairs, spelled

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
_PIECES = "0.03, or in pieces 0.03,0.1:0.06 (0.06 after 0.1 years)"

Json = Annotated[bool, flag("Output", "Print JSON, and nothing else, on standard output.", "--json")]
Fixings = Annotated[Path | None, flag("Market", "A table of dates and closes, to age trades with.", metavar="FILE")]


def _number(panel: str, description: str, *names: str) -> Any:
    return flag(panel, description, *names, metavar="NUMBER")


@dataclasses.dataclass
class MarketFlags:
    spot: Annotated[float | None, _number("Market", "The price of the underlying.")] = None
    rate: Annotated[str | None, _number("Market", "Continuously compounded: 0.03, or a curve, 0.5:0.03,2:0.035.")] = (
        None
    )
    dividend_yield: Annotated[str | None, _number("Market", "Dividend yield or foreign rate, written like --rate.")] = (
        None
    )
    funding_spread: Annotated[
        str | None, _number("Market", "Added to the rate in discounting, and written like it.")
    ] = None
    borrow: Annotated[str | None, _number("Market", "The cost of borrowing the asset, written like --rate.")] = None
    dividends: Annotated[
        list[str] | None, flag("Market", "A cash dividend. Repeatable.", "--dividend", metavar="YEARS:AMOUNT")
    ] = None
    date: Annotated[str | None, flag("Market", "The valuation date, such as 2026-03-13.", "--date", metavar="DATE")] = (
        None
    )

    def fields(self) -> dict[str, Any]:
        """The fields of a Market that were given."""
        fields, example = given(spot=self.spot), "0.03, or 0.5:0.03,2:0.035"
        for name, spelling in given(
            rate=self.rate, dividend_yield=self.dividend_yield, funding_spread=self.funding_spread, borrow=self.borrow
        ).items():
            if ":" in spelling:
                times, rates = pairs(spelled(name), spelling.split(","), example)
                fields[name] = jh.Curve(times=times, zero_rates=rates)
            else:
                fields[name] = numbers(spelled(name), spelling, example, count=1)[0]
        if self.dividends:
            times, amounts = pairs("--dividend", ",".join(self.dividends).split(","), "0.25:1.5")
            fields["dividends"] = jh.Dividends(times=times, amounts=amounts)
        return fields


@dataclasses.dataclass
class ModelFlags:
    """The names are written out because the help must not wait for JAX. `--set` takes any model's."""

    saved: Annotated[
        Path | None, flag("Model", "A fit saved by calibrate --out: its model and market.", "--model", metavar="FIT")
    ] = None
    v0: Annotated[str | None, _number("Model", "Initial variance: 0.04 for a volatility of 20%.")] = None
    kappa: Annotated[str | None, _number("Model", "Speed of mean reversion.")] = None
    theta: Annotated[str | None, _number("Model", f"Long-run variance: {_PIECES}. So too κ, σ and ρ.")] = None
    sigma: Annotated[str | None, _number("Model", "Volatility of the variance.")] = None
    rho: Annotated[str | None, _number("Model", "Correlation of spot and variance.")] = None
    jump_intensity: Annotated[str | None, _number("Model", "Jumps a year, for the Bates model.")] = None
    jump_mean: Annotated[str | None, _number("Model", "The mean jump in the log of the spot.")] = None
    jump_std: Annotated[str | None, _number("Model", "Its standard deviation.")] = None
    others: Annotated[
        list[str] | None,
        flag(
            "Model", "Any parameter by name, which also chooses the model. Repeatable.", "--set", metavar="NAME=NUMBER"
        ),
    ] = None
    modules: Annotated[
        list[Path] | None,
        flag(
            "Model",
            "A Python file that defines a model or a contract of your own. Repeatable.",
            "--import",
            metavar="FILE",
        ),
    ] = None

    def parameters(self) -> dict[str, Any]:
        named = given(**vars(self) | {"saved": None, "others": None, "modules": None}) | assignments(
            "--set", self.others, "kappa=2"
        )
        return {name: _number_or_pieces(spelled(name), spelling) for name, spelling in named.items()}

    def resolve(self, fields: dict[str, Any]) -> tuple["jh.FactorModel | None", "jh.Market | None", "jh.Fit | None"]:
        """From a saved fit, with any flags on top, or from the flags alone."""
        from jaxheston._models.catalogue import BY_SHORT_NAME, lacking, named_by, with_parameters

        for path in self.modules or ():
            run_module(path)
        if self.saved is not None and str(self.saved).lower() in BY_SHORT_NAME and not self.saved.exists():
            raise ValueError(
                f"Here --model takes a saved fit, such as that of `jaxheston calibrate FILE --model {self.saved} --out "
                "fit.json`. Or give the parameters: --v0, --kappa, --theta, --sigma and --rho, and for Bates also "
                "--jump-intensity, --jump-mean and --jump-std."
            )
        fit = None if self.saved is None else jh.load_fit(self.saved)
        market = jh.Market(**fields) if "spot" in fields else None
        market = market if fit is None else dataclasses.replace(fit.market, **fields)
        values = (vars(fit.model) if fit else {}) | (parameters := self.parameters())
        kind = with_parameters(type(fit.model), parameters) if fit else named_by(parameters)
        if values and (missing := lacking(kind, values)):
            flags = (spelled(name) if name in vars(self) else f"--set {name}=" for name in missing)
            raise ValueError(f"The model lacks {', '.join(flags)}.")
        return kind(**values) if values else None, market, fit


def run_module(path: Path) -> None:
    """Defining a model or a contract makes it known by name."""
    name = f"_imported_{path.stem}"
    loader = importlib.machinery.SourceFileLoader(name, str(path))
    sys.modules[name] = types.ModuleType(name)
    vars(sys.modules[name])["__file__"] = str(path)
    loader.exec_module(sys.modules[name])


def _number_or_pieces(name: str, spelling: str) -> Any:
    first, *later = spelling.split(",")
    value = numbers(name, first, _PIECES)[0]
    if not later:
        return value
    times, values = pairs(name, later, _PIECES)
    return jh.Piecewise(times=times, values=[value, *values])


@dataclasses.dataclass
class MethodFlags:
    name: Annotated[str | None, flag("Method", f"One of {', '.join(_METHODS)}.", "--method", metavar="NAME")] = None
    accuracy: Annotated[
        str | None, flag("Method", "For ADI: fast, standard (the default) or high.", metavar="NAME")
    ] = None
    single: Annotated[bool, flag("Method", "Compute in single precision, as a TPU does anyway.", "--float32")] = False

    def asked(self) -> "Method | None":
        """None leaves the choice to the library."""
        return self.choose() if self.name or self.accuracy else None

    def choose(self, scheme: str | None = None) -> "Method":
        name, settings = (self.name or "adi").lower(), given(accuracy=self.accuracy, scheme=scheme)
        if name not in _METHODS:
            raise ValueError(f"--method must be one of {', '.join(_METHODS)}, got {name!r}.")
        if settings and name != "adi":
            raise ValueError(f"--{next(iter(settings))} applies only to --method adi.")
        return getattr(jh, _METHODS[name])(**settings)


@dataclasses.dataclass
class TableFlags:
    columns: Annotated[
        list[str] | None, flag("File", "For a column of another name. Repeatable.", "--column", metavar="ROLE=HEADER")
    ] = None
    dayfirst: Annotated[bool, flag("File", "01/02/2026 is in February.", "--dayfirst")] = False
    monthfirst: Annotated[bool, flag("File", "01/02/2026 is in January.", "--monthfirst")] = False
    decimal: Annotated[str | None, flag("File", "The decimal mark, a point or a comma.", metavar="MARK")] = None
    sheet: Annotated[str | None, flag("File", "The sheet of a workbook.", metavar="NAME")] = None

    def settings(self) -> dict[str, Any]:
        columns: dict[str, Any] = assignments("--column", self.columns, "strike=Basispreis")
        if "label" in columns:  # it may be given many times
            columns["label"] = [item.partition("=")[2] for item in self.columns or () if item.startswith("label=")]
        return {
            "columns": columns,
            "dayfirst": either(dayfirst=self.dayfirst, monthfirst=self.monthfirst),
            "decimal": self.decimal,
            "sheet": self.sheet,
        }


@dataclasses.dataclass
class RiskFlags:
    table: Annotated[
        Path | None, flag("Output", "Write the risk to each quote of --model, as CSV, and add the spot risk.", "--risk")
    ] = None
    picture: Annotated[Path | None, flag("Output", "Draw that risk as a heat map.", "--risk-plot")] = None

    @property
    def wanted(self) -> bool:
        return bool(self.table or self.picture)

    def check(self, model: ModelFlags, fit: "jh.Fit | None") -> None:
        if not self.wanted:
            return
        from jaxheston._calibration.report.risk import check_risk_is_known

        check_picture("--risk-plot", self.picture)
        if fit is None or model.parameters():
            raise ValueError("The risk to quotes needs --model FIT, with no parameter changed.")
        check_risk_is_known(fit)

    def write(self, fit: Any, risk: Any) -> None:
        from jaxheston._files.risks import plot_risk, write_risk

        if self.table:
            write_risk(fit, risk, self.table)
        if self.picture:
            plot_risk(fit, risk, self.picture)


def check_picture(name: str, path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f"{name} needs a name ending in .png, .pdf, .svg or .jpg, got {path.name!r}.")

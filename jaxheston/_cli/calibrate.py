"""`jaxheston calibrate`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxheston as jh
from jaxheston._cli import display, options
from jaxheston._cli.flags import assignments, either, flag, given, numbers
from jaxheston._cli.runtime import configure_jax


@dataclasses.dataclass
class QuoteFlags:
    exercise: Annotated[str | None, flag("File", "european or american; inferred by default.", metavar="NAME")] = None
    underlying: Annotated[str | None, flag("File", "Which one, if the file holds several.", metavar="NAME")] = None
    expiry: Annotated[
        str | None, flag("File", "The expiry, if the file has none; or the one to use.", metavar="DATE")
    ] = None
    kind: Annotated[
        str | None, flag("File", "call or put, if the file does not say; or the one to use.", metavar="NAME")
    ] = None

    delta: Annotated[
        str | None, flag("Currencies", "spot or forward; by default the pair's usual.", metavar="NAME")
    ] = None
    premium_adjusted: Annotated[bool, flag("Currencies", "Deltas include the premium.", "--premium-adjusted")] = False
    unadjusted: Annotated[bool, flag("Currencies", "They do not.", "--no-premium-adjusted")] = False
    atm: Annotated[str | None, flag("Currencies", "delta-neutral or forward.", metavar="NAME")] = None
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


@dataclasses.dataclass
class FitFlags:
    model: Annotated[str | None, flag("Model", "heston (the default), bates or slv.", metavar="NAME")] = None
    breaks: Annotated[
        str | None,
        flag("Model", "Let θ, σ and ρ change at these years, such as 0.25,1; or at expiries.", metavar="TIMES"),
    ] = None
    mixing: Annotated[
        float | None, flag("Model", "For slv: the share of σ to keep, from 0 to 1.", metavar="NUMBER")
    ] = None
    loss: Annotated[str | None, flag("Fit", "vol (the default) or price.", metavar="NAME")] = None
    weights: Annotated[str | None, flag("Fit", "equal (the default) or spread.", metavar="NAME")] = None
    fix: Annotated[list[str] | None, flag("Fit", "Hold a parameter. Repeatable.", metavar="NAME=NUMBER")] = None
    bound: Annotated[list[str] | None, flag("Fit", "Bound a parameter. Repeatable.", metavar="NAME=LOW:HIGH")] = None
    feller_penalty: Annotated[
        float | None, flag("Fit", "The weight against breaking Feller's condition.", metavar="NUMBER")
    ] = None
    prior: Annotated[Path | None, flag("Fit", "An earlier fit to stay close to.", metavar="FIT")] = None
    prior_weight: Annotated[float | None, flag("Fit", "How close; 1e-5 by default.", metavar="NUMBER")] = None
    starts: Annotated[int | None, flag("Fit", "The number of starting points.", metavar="COUNT")] = None
    max_steps: Annotated[int | None, flag("Fit", "The most steps for each start.", metavar="COUNT")] = None

    def settings(self) -> dict[str, Any]:
        fixed, bounds = assignments("--fix", self.fix, "kappa=2"), assignments("--bound", self.bound, "sigma=0.1:2")
        breaks = self.breaks and self.breaks.lower()
        return given(**vars(self) | {"fix": None, "bound": None}) | given(
            model=self.model and self.model.lower(),
            breaks=breaks
            if breaks is None or breaks == "expiries"
            else numbers("--breaks", breaks, "0.25,1 or expiries"),
            fixed={name: numbers("--fix", value, "kappa=2", count=1)[0] for name, value in fixed.items()},
            bounds={name: numbers("--bound", value, "sigma=0.1:2", ":", 2) for name, value in bounds.items()},
            prior=self.prior and jh.load_fit(self.prior).model,
        )


def calibrate(
    *,
    file: Annotated[
        Path | None, typer.Argument(help="Quotes: CSV, TSV, Excel, JSON or Parquet.", show_default=False)
    ] = None,
    fit_flags: FitFlags,
    sample: Annotated[bool, flag("File", "Use the DAX sample in place of a file.", "--sample")] = False,
    market: options.MarketFlags,
    quote_flags: QuoteFlags,
    table: options.TableFlags,
    filter_flags: FilterFlags,
    method: options.MethodFlags,
    out: Annotated[Path | None, flag("Output", "Save the fit as JSON.")] = None,
    plot: Annotated[Path | None, flag("Output", "Draw smiles and residuals: PNG, PDF or SVG.")] = None,
    rows: Annotated[Path | None, flag("Output", "Write each quote, and why it was dropped, as CSV.")] = None,
    as_json: options.Json = False,
) -> None:
    """Fit a model to a file of quotes. The status is 1 if the fit does not converge."""
    if sample == (file is not None):
        raise ValueError("Give a file of quotes, or --sample for the DAX surface.")
    options.check_picture("--plot", plot)
    configure_jax(method.single)
    from jaxheston._calibration.settings import Settings
    from jaxheston._files import fits
    from jaxheston._files.quotes.reader import sample_path
    from jaxheston._files.tables import output

    file = file or sample_path()
    output.check_outputs((file, fit_flags.prior), out, plot, rows)
    settings = fit_flags.settings() | given(method=method.choose() if method.name or method.accuracy else None)
    Settings(**settings)  # a mistake should not wait for the file to be read
    with display.working("Reading the quotes"):
        quotes = jh.read_quotes(
            file,
            date=market.date,
            **filter_flags.settings(),
            **market.fields(),
            **quote_flags.settings(),
            **table.settings(),
        )
    if rows is not None:
        with output.replacing(rows) as temporary:
            quotes.table.to_csv(temporary, index=False)
    task = f"Fitting {len(quotes)} quotes"
    with display.working(task) as report:
        fit = jh.calibrate(
            quotes, progress=lambda step, loss: report(f"{task}: step {step}, loss {loss:.4g}"), **settings
        )
    if out is not None:
        jh.save_fit(fit, out)
    if plot is not None:
        jh.plot_fit(fit, plot)
    for note in fit.notes:
        display.say(note, to_output=not as_json)
    if as_json:
        display.print_json(fits.fit_summary(fit))
    else:
        print(f"\n{dataclasses.replace(fit, warnings=())}")
    for warning in fit.warnings:
        display.say(f"Warning: {warning}")
    if not fit.converged:
        raise typer.Exit(1)

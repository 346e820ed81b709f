"""`jaxheston calibrate`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxheston as jh
from jaxheston._cli import display, options, reading
from jaxheston._cli.flags import assignments, flag, given, numbers
from jaxheston._cli.runtime import configure_jax

_MODELS = "heston (the default), bates, slv, local, black-scholes, double-heston or heston-hull-white."


@dataclasses.dataclass
class FitFlags:
    model: Annotated[str | None, flag("Model", _MODELS, metavar="NAME")] = None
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
    file: reading.File = None,
    fit_flags: FitFlags,
    sample: reading.Sample = False,
    market: options.MarketFlags,
    quote_flags: reading.QuoteFlags,
    table: options.TableFlags,
    filter_flags: reading.FilterFlags,
    method: options.MethodFlags,
    out: Annotated[Path | None, flag("Output", "Save the fit as JSON.")] = None,
    plot: Annotated[Path | None, flag("Output", "Draw smiles and residuals: PNG, PDF or SVG.")] = None,
    rows: reading.Rows = None,
    as_json: options.Json = False,
) -> None:
    """Fit a model to a file of quotes. The status is 1 if the fit does not converge."""
    options.check_picture("--plot", plot)
    configure_jax(method.single)
    from jaxheston._calibration.settings import Settings
    from jaxheston._files import fits
    from jaxheston._files.tables import output

    file = reading.source(file, sample)
    output.check_outputs((file, fit_flags.prior, quote_flags.options), out, plot, rows)
    settings = fit_flags.settings() | given(method=method.choose() if method.name or method.accuracy else None)
    Settings(**settings)  # a mistake should not wait for the file to be read
    quotes = reading.read(file, market, (quote_flags, table, filter_flags), rows)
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

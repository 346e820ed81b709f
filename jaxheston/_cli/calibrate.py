"""`jaxheston calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxheston as jh
from jaxheston._cli import display, options
from jaxheston._cli.options import flag
from jaxheston._cli.runtime import configure_jax


def calibrate(
    file: Annotated[Path | None, typer.Argument(help="Quotes: CSV, TSV or Excel.", show_default=False)] = None,
    sample: Annotated[bool, flag("File", "Use the DAX sample in place of a file.", "--sample")] = False,
    spot: options.Spot = None,
    date: options.Date = None,
    rate: options.Rate = None,
    dividend_yield: options.Yield = None,
    dividends: options.CashDividends = None,
    exercise: Annotated[str | None, flag("File", "european or american; inferred by default.")] = None,
    underlying: Annotated[str | None, flag("File", "Which one, if the file holds several.")] = None,
    expiry: Annotated[str | None, flag("File", "The expiry date, if the file has none.")] = None,
    kind: Annotated[str | None, flag("File", "call or put, if the file does not say.")] = None,
    columns: options.Columns = None,
    dayfirst: options.DayFirst = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    min_days: Annotated[float | None, flag("Filters", "Leave out expiries nearer than this; 7 by default.")] = None,
    max_years: Annotated[float | None, flag("Filters", "Leave out expiries beyond this.")] = None,
    max_deviations: Annotated[float | None, flag("Filters", "Leave out wings beyond this; 4 by default.")] = None,
    stale_days: Annotated[float | None, flag("Filters", "The most days since the last trade; 7 by default.")] = None,
    in_the_money: Annotated[bool, flag("Filters", "Use in-the-money quotes too.", "--in-the-money")] = False,
    keep_arbitrage: Annotated[bool, flag("Filters", "Skip the checks across strikes.", "--keep-arbitrage")] = False,
    method_name: options.MethodName = None,
    accuracy: options.Accuracy = None,
    loss: Annotated[str, flag("Fit", "vol (the default) or price.")] = "vol",
    weights: Annotated[str | None, flag("Fit", "equal (the default) or spread.")] = None,
    fix: Annotated[list[str] | None, flag("Fit", "Hold a parameter, as in kappa=2. Repeatable.")] = None,
    bound: Annotated[list[str] | None, flag("Fit", "Bound a parameter, as in sigma=0.1:2. Repeatable.")] = None,
    feller_penalty: Annotated[float, flag("Fit", "The weight against breaking Feller's condition.")] = 0.0,
    prior: Annotated[Path | None, flag("Fit", "An earlier fit to stay close to.")] = None,
    prior_weight: Annotated[float | None, flag("Fit", "How close; 1e-5 by default.")] = None,
    starts: Annotated[int, flag("Fit", "The number of starting points.")] = 1,
    max_steps: Annotated[int | None, flag("Fit", "The most steps for each start.")] = None,
    out: Annotated[Path | None, flag("Output", "Save the fit as JSON.")] = None,
    plot: Annotated[Path | None, flag("Output", "Draw smiles and residuals: PNG, PDF or SVG.")] = None,
    rows: Annotated[Path | None, flag("Output", "Write each quote, and why it was dropped, as CSV.")] = None,
    as_json: options.Json = False,
) -> None:
    """Fit the model to a file of quotes. The status is 1 if the fit does not converge."""
    if sample == (file is not None):
        raise ValueError("Give a file of quotes, or --sample for the DAX surface.")
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f"--plot needs a name ending in .png, .pdf, .svg or .jpg, got {plot.name!r}.")
    configure_jax()
    from jaxheston._files import fits
    from jaxheston._files.quotes import reader as quotes
    from jaxheston._files.tables import output

    options.check_outputs((file,), out, plot, rows)
    limits = {"min_days": min_days, "max_years": max_years, "max_deviations": max_deviations, "stale_days": stale_days}
    chosen: dict[str, Any] = {name: value for name, value in limits.items() if value is not None}
    settings: dict[str, Any] = {
        "method": options.choose_method(method_name, accuracy=accuracy) if method_name or accuracy else None,
        "fixed": {
            n: options.numbers("--fix", v, "kappa=2", count=1)[0]
            for n, v in options.assignments("--fix", fix, "kappa=2").items()
        },
        "bounds": {
            n: options.numbers("--bound", v, "sigma=0.1:2", ":", 2)
            for n, v in options.assignments("--bound", bound, "sigma=0.1:2").items()
        },
        "prior": prior and jh.load_fit(prior).model,
    } | ({} if prior_weight is None else {"prior_weight": prior_weight})
    with display.working("Reading the quotes"):
        surface = jh.read_quotes(
            file or quotes.sample_path(),
            **options.market_fields(spot, rate, dividend_yield, dividends),
            date=date,
            exercise=exercise and exercise.lower(),
            underlying=underlying,
            expiry=expiry,
            kind=kind,
            columns=options.assignments("--column", columns, "strike=Basispreis"),
            dayfirst=dayfirst,
            decimal=decimal,
            sheet=sheet,
            filters=jh.Filters(**chosen, out_of_the_money=not in_the_money, arbitrage=not keep_arbitrage),
        )
    for note in surface.notes:
        display.say(note) if as_json else print(note)
    if rows is not None:
        with output.replacing(rows) as temporary:
            surface.table.to_csv(temporary, index=False)
    with display.working(f"Fitting {len(surface)} quotes") as report:
        fit = jh.calibrate(
            surface,
            loss=loss,
            weights=weights,
            feller_penalty=feller_penalty,
            starts=starts,
            max_steps=max_steps,
            progress=lambda step, value: report(f"Fitting {len(surface)} quotes: step {step}, loss {value:.4g}"),
            **settings,
        )
    if out is not None:
        jh.save_fit(fit, out)
    if plot is not None:
        jh.plot_fit(fit, plot)
    display.print_json(fits.fit_summary(fit)) if as_json else _print(fit)
    for warning in fit.warnings:
        display.say(f"Warning: {warning}")
    if not fit.converged:
        raise typer.Exit(1)


def _print(fit: "jh.Fit") -> None:
    errors = {name: f"{error:.2g}" if error else "fixed" for name, error in fit.standard_errors.items()}
    display.print_table(
        ("parameter", "value", "standard error"),
        ((name, f"{value:.6g}", errors[name]) for name, value in vars(fit.model).items()),
    )
    maturities = fit.quotes["maturity"]
    display.print_table(
        ("days to expiry", "quotes", "RMSE, vol points"),
        (
            (f"{365 * time:.0f}", str((maturities == time).sum()), f"{100 * rmse:.3f}")
            for time, rmse in fit.rmse_by_expiry.items()
        ),
    )
    summary = [
        ("converged", "yes" if fit.converged else "no"),
        ("RMSE, vol points", f"{100 * fit.rmse_vol:.4f}"),
        ("Feller ratio", f"{fit.feller_ratio:.3g}"),
        *([] if fit.inside_spread is None else [("inside the spread", f"{fit.inside_spread:.0%}")]),
        ("quotes used", str(fit.quotes_used)),
        *((f"dropped: {reason}", str(count)) for reason, count in fit.quotes_dropped.items()),
    ]
    display.print_table(("", ""), summary)

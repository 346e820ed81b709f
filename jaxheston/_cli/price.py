"""`jaxheston price`."""

import math
import warnings
from typing import Annotated, Any

import typer

import jaxheston as jh
from jaxheston._cli import display, options
from jaxheston._cli.options import flag
from jaxheston._cli.runtime import configure_jax

_DATES = "a count of equally spaced dates, or years such as 0.25,0.5"


def price(
    strike: Annotated[float, flag("Contract", "The strike.")],
    maturity: Annotated[float, flag("Contract", "Years to expiry.")],
    kind: Annotated[str | None, flag("Contract", "call or put.")] = None,
    exercise: Annotated[str | None, flag("Contract", "european (the default), american or bermudan.")] = None,
    exercise_times: Annotated[str | None, flag("Contract", f"Bermudan exercise: {_DATES}.")] = None,
    digital: Annotated[float | None, flag("Contract", "Pay this cash if in the money.")] = None,
    payoff: Annotated[
        str | None, flag("Contract", "In place of --kind: straight lines through SPOT:VALUE,..., flat beyond.")
    ] = None,
    lower: Annotated[float | None, flag("Barrier", "The lower barrier.")] = None,
    upper: Annotated[float | None, flag("Barrier", "The upper barrier.")] = None,
    knock: Annotated[str | None, flag("Barrier", "out (the default) or in.")] = None,
    rebate: Annotated[float | None, flag("Barrier", "Paid at a knock-out, or at expiry without a knock-in.")] = None,
    monitoring: Annotated[str | None, flag("Barrier", f"Continuous, or {_DATES}.")] = None,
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
    method_name: options.MethodName = None,
    accuracy: options.Accuracy = None,
    scheme: Annotated[str | None, flag("Method", "For ADI: douglas, cs, mcs (the default) or hv.")] = None,
    tolerance: Annotated[float | None, flag("Method", "Refine until the estimated error is below this.")] = None,
    greeks: Annotated[bool, flag("Output", "Add the Greeks.", "--greeks")] = False,
    as_json: options.Json = False,
) -> None:
    """Price one option, with an estimate of the error. The status is 1 if a tolerance is not met."""
    configure_jax()
    fields = options.market_fields(spot, rate, dividend_yield, dividends)
    model, market, _ = options.model_and_market(saved, (v0, kappa, theta, sigma, rho), fields)
    if model is None:
        raise ValueError("Give the model: --v0, --kappa, --theta, --sigma and --rho, or --model FIT.")
    if market is None:
        raise ValueError("Give the spot with --spot.")
    if exercise_times is None and exercise == "bermudan":
        raise ValueError("A Bermudan option needs --exercise-times.")
    if exercise_times is not None and exercise not in (None, "bermudan"):
        raise ValueError(f"--exercise-times makes the option Bermudan, but --exercise is {exercise}.")
    terms = {"lower": lower, "upper": upper, "knock": knock, "rebate": rebate}
    barrier: dict[str, Any] = {name: value for name, value in terms.items() if value is not None}
    if monitoring not in (None, "continuous"):
        barrier["monitoring"] = _dates("--monitoring", monitoring, maturity)
    option = jh.Option(
        kind=kind and kind.lower(),
        strike=strike,
        maturity=maturity,
        exercise=jh.Bermudan(times=_dates("--exercise-times", exercise_times, maturity))
        if exercise_times
        else exercise or "european",
        barrier=jh.Barrier(**barrier) if barrier else None,
        payoff=_payoff(kind, digital, payoff),
    )
    method = options.choose_method(method_name, accuracy=accuracy, scheme=scheme)
    with display.working("Pricing"):
        record = _results(option, model, market, method, tolerance, greeks)
    if as_json:
        display.print_json(record)
    else:
        _print(record)
    if record.get("tolerance_met") is False:
        display.say(f"The tolerance {tolerance:g} was not met: the estimated error is {record['error']:.2g}.")
        raise typer.Exit(1)


def _results(
    option: "jh.Option", model: "jh.Heston", market: "jh.Market", method: Any, tolerance: float | None, greeks: bool
) -> dict[str, Any]:
    from jaxheston._pricing.compilation import compiled
    from jaxheston._pricing.inputs import batch_shape, gather_inputs
    from jaxheston._pricing.results import result_names, results_of

    if batch_shape(market):
        raise ValueError(
            "The saved fit has a market for each quote. Give one with --spot, --rate and --dividend-yield."
        )
    record: dict[str, Any] = {}
    found: dict[str, float] = {}
    if tolerance is not None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The tolerance was not met")
            solution = jh.solve(option, model, market, method, tolerance=tolerance)
        method, record = solution.method, {"tolerance_met": bool(solution.tolerance_met)}
        found = {"price": float(solution.price), "error": float(solution.error)}
    if greeks or not found:
        inputs, wanted = gather_inputs(option, model, market)[0], (greeks, not found)
        # One program loads faster than two. But a method that can fail explains why only untraced.
        run = results_of if method._can_fail() else compiled(results_of, static_argnums=(2,))
        found |= zip(result_names(*wanted), run(inputs, method, wanted).tolist(), strict=True)
    if not all(map(math.isfinite, found.values())):
        raise ValueError(f"{type(method).__name__} gave no finite result for these inputs.")
    sensitivities = {name[2:]: found.pop(name) for name in list(found) if name.startswith("d_")}
    return found | ({"model": sensitivities} if greeks else {}) | record


def _payoff(kind: str | None, digital: float | None, points: str | None) -> Any:
    if (kind is None) == (points is None) or (points is not None and digital is not None):
        raise ValueError("Give --kind call or --kind put, or else --payoff on its own.")
    if points is None:
        return None if digital is None else jh.Digital(cash=digital)
    import jax.numpy as jnp

    example = "90:0,100:10,110:0"
    spots, values = zip(
        *sorted(options.numbers("--payoff", point, example, ":", 2) for point in points.split(",")), strict=True
    )
    return lambda spot, _: jnp.interp(spot, jnp.array(spots), jnp.array(values))


def _dates(name: str, spelling: str, maturity: float) -> list[float]:
    if spelling.isdigit() and 0 < int(spelling) <= 1_000_000:
        return [maturity * (k + 1) / int(spelling) for k in range(int(spelling))]
    return options.numbers(name, spelling, "12, or 0.25,0.5")


def _print(record: dict[str, Any]) -> None:
    rows = [("price", f"{record['price']:.8g}"), ("estimated error", f"{record['error']:.1e}")]
    skipped = ("price", "error", "model", "tolerance_met")
    rows += [(name.replace("_", " "), f"{value:.6g}") for name, value in record.items() if name not in skipped]
    rows += [(f"d price / d {name}", f"{value:.6g}") for name, value in record.get("model", {}).items()]
    display.print_table(("", ""), rows)

"""`jaxheston price`."""

import math
import warnings
from typing import Annotated, Any

import typer

import jaxheston as jh
from jaxheston._cli import display, options
from jaxheston._cli.contract import ContractFlags
from jaxheston._cli.flags import flag, given
from jaxheston._cli.runtime import configure_jax


def price(
    contract: ContractFlags,
    model_flags: options.ModelFlags,
    market_flags: options.MarketFlags,
    method_flags: options.MethodFlags,
    risk: options.RiskFlags,
    scheme: Annotated[
        str | None, flag("Method", "For ADI: douglas, cs, mcs (the default) or hv.", metavar="NAME")
    ] = None,
    tolerance: Annotated[
        float | None, flag("Method", "Refine until the estimated error is below this.", metavar="NUMBER")
    ] = None,
    greeks: Annotated[bool, flag("Output", "Add the Greeks.", "--greeks")] = False,
    as_json: options.Json = False,
) -> None:
    """Price one option, with an estimate of the error. The status is 1 if a tolerance is not met."""
    contract.check()
    configure_jax(method_flags.single)
    model, market, fit = model_flags.resolve(market_flags.fields())
    if risk.wanted:
        from jaxheston._files.tables.output import check_outputs

        check_outputs((model_flags.saved,), risk.table, risk.picture)
        risk.check(model_flags, fit)
    if model is None:
        raise ValueError("Give the model: --v0, --kappa, --theta, --sigma and --rho, or --model FIT.")
    if market is None:
        raise ValueError("Give the spot with --spot.")
    option, method = contract.option(market_flags.date or (fit.date if fit else None)), method_flags.choose(scheme)
    with display.working("Pricing"):
        record = _results(option, model, market, method, tolerance, greeks)
        if fit is not None and risk.wanted:
            from jaxheston._calibration.report.risk import risk_in_market

            risk.write(fit, risk_in_market(option, fit, market, method))
    if as_json:
        display.print_json(record)
    else:
        _print(record)
    if record.get("tolerance_met") is False:
        display.say(f"The tolerance {tolerance:g} was not met: the estimated error is {record['error']:.2g}.")
        raise typer.Exit(1)


def _results(
    option: "jh.Option", model: "jh.Model", market: "jh.Market", method: Any, tolerance: float | None, greeks: bool
) -> dict[str, Any]:
    import jax

    from jaxheston._descriptions.fields import batch_shape
    from jaxheston._models.interface import named_values
    from jaxheston._pricing.result_table import GREEK_NAMES

    if batch_shape(market):
        raise ValueError(
            "The saved fit has a market for each quote. Give one with --spot, --rate and --dividend-yield."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tolerance was not met")
        solution = jh.solve(option, model, market, method, tolerance=tolerance)
    found, by_model = {"price": float(solution.price), "error": float(solution.error)}, {}
    if greeks:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # they have been given once
            slopes = jh.greeks(option, model, market, solution.method)
        found |= {name: float(getattr(slopes, name)) for name in GREEK_NAMES}
        by_model = {name: float(slope) for name, slope in named_values(jax.device_get(slopes.model)).items()}
    if not all(map(math.isfinite, (*found.values(), *by_model.values()))):
        raise ValueError(f"{type(method).__name__} gave no finite result for these inputs.")
    met = None if tolerance is None else bool(solution.tolerance_met)
    return found | given(model=by_model or None, tolerance_met=met)


def _print(record: dict[str, Any]) -> None:
    rows = [("price", f"{record['price']:.8g}"), ("estimated error", f"{record['error']:.1e}")]
    skipped = ("price", "error", "model", "tolerance_met")
    rows += [(name.replace("_", " "), f"{value:.6g}") for name, value in record.items() if name not in skipped]
    rows += [(f"d price / d {name}", f"{value:.6g}") for name, value in record.get("model", {}).items()]
    display.print_table(("", ""), rows)

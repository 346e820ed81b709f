"""The risk to quotes, rates and dividends, added up by tenor and moneyness."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxheston._calibration.report.fit import Fit
from jaxheston._calibration.report.risk import markets_of, quote_risk
from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.market import Curve, Market, with_spread
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.pytree import unchecked
from jaxheston._descriptions.validation import POSITIVE, require
from jaxheston._execution.inputs import one_contract
from jaxheston._methods.method import Method
from jaxheston._models.joint import Joint
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.price import price

TENORS = (1 / 12, 0.25, 0.5, 1.0, 2.0, 3.0, 5.0)
MONEYNESS = (0.6, 0.8, 0.9, 1.0, 1.1, 1.2)


def _shares(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """How each point is shared between the nodes on either side, shaped (nodes, points)."""
    return np.array([np.interp(points, nodes, unit) for unit in np.eye(len(nodes))])


def _tenor(years: float) -> str:
    months = 12 * years
    return (
        f"{years:g}Y"
        if years >= 1 and months % 6 == 0
        else f"{months:g}M"
        if months == round(months)
        else f"{365 * years:.0f}D"
    )


def _nodes(label: str, given: Sequence[float]) -> np.ndarray:
    nodes = np.asarray(require(label, given, POSITIVE), float)
    if nodes.ndim != 1 or not nodes.size or (np.diff(nodes) <= 0).any():
        raise ValueError(f"{label} must be a list of increasing numbers.")
    return nodes


@with_default_promotion
def _by_curves(inputs: tuple[Any, ...], method: Method | None, tenors: np.ndarray) -> dict[str, Any]:
    """By asset, the slopes in its zero rates and yields at the `tenors`. Under "" is that in the payment's rate."""
    contract, model, market = inputs
    assets = market.assets if isinstance(market, Markets) else {"spot": market}
    curve = Curve(times=tenors, zero_rates=0 * tenors)

    def added(rate: Any, shifts: jax.Array) -> Any:
        return with_spread(rate, unchecked(curve, zero_rates=shifts))

    def priced(shifts: dict[str, jax.Array]) -> jax.Array:
        own: dict[str, Market] = {
            name: unchecked(
                own, rate=added(own.rate, shifts[name][0]), dividend_yield=added(own.dividend_yield, shifts[name][1])
            )
            for name, own in assets.items()
        }
        if not isinstance(market, Markets):
            return price(contract, model, own["spot"], method)
        return price(contract, model, unchecked(market, assets=own, rate=added(market.rate, shifts[""][0])), method)

    return jax.device_get(jax.grad(priced)({name: jnp.zeros((2, len(tenors))) for name in (*assets, "")}))


def risk_buckets(
    contract: Contract,
    fit: Fit | Mapping[str, Fit],
    method: Method | None = None,
    *,
    tenors: Sequence[float] = TENORS,
    moneyness: Sequence[float] = MONEYNESS,
    correlation: Any = None,
    market: Markets | None = None,
) -> pd.DataFrame:
    """`quote_risk` per volatility point, with a row for each of `tenors` and a column for each of `moneyness`.

    Moneyness is the strike over the spot. Each quote's risk is shared between the buckets on either side, so the total
    stays. `vega` adds up a row. `rate` and `dividend` are per basis point of the zero rate and of the yield at that
    tenor, with the model held.

    Several assets are as for `quote_risk`, and give rows by name and tenor. An asset's `rate` then moves its forward
    alone, and the rows of "payment" hold the discounting.
    """
    times, levels = _nodes("tenors", tenors), _nodes("moneyness", moneyness)
    risks = quote_risk(contract, fit, method, correlation=correlation, market=market)
    if isinstance(fit, Mapping):
        model = Joint({name: own.model for name, own in fit.items()}, correlation)
        fits, inputs = fit, (contract, model, markets_of(fit) if market is None else market)
    else:
        fits, inputs, risks = {"spot": fit}, (contract, fit.model, fit.market), {"spot": risks}  # type: ignore[assignment]
    one_contract("risk_buckets", *inputs)
    slopes, tables, index = _by_curves(inputs, method, times), {}, pd.Index(map(_tenor, times), name="tenor")
    for name, risk in risks.items():
        quotes, spot = fits[name].quotes, fits[name].market.spot
        by_tenor = _shares(quotes["maturity"], times) * np.nan_to_num(np.asarray(risk, float)) / 100
        table = pd.DataFrame(
            by_tenor @ _shares(quotes["strike"] / spot, levels).T, index, [f"{100 * own:g}%" for own in levels]
        )
        tables[name] = table.assign(vega=table.sum(axis=1), rate=slopes[name][0] / 1e4, dividend=slopes[name][1] / 1e4)
    if not isinstance(fit, Mapping):
        return tables["spot"]
    tables["payment"] = pd.DataFrame({"rate": slopes[""][0] / 1e4}, index)
    return pd.concat(tables, names=["underlying"]).fillna(0.0)

"""Greeks by automatic differentiation of one solve."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.fields import Field, map_fields
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers, pytree
from jaxheston._descriptions.summary import Section, Summarised, of_batch
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.run import run
from jaxheston._execution.task import Job
from jaxheston._methods.method import V0, Method, check_method
from jaxheston._models.interface import Model, has_leverage, named_values
from jaxheston._pricing.differentiation import count_shifts, greeks_task, varies
from jaxheston._pricing.price import DEFAULT_METHOD

GREEK_NAMES = ("delta", "gamma", "theta", "vega", "vanna", "volga", "rho", "dividend_rho")
GREEKS = Job((greeks_task,), directions=count_shifts)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Greeks(Summarised):
    """A price and its derivatives, none scaled per day or per percent.

    Vega, vanna and volga are with respect to √v0. Theta is the change per year as every date draws
    nearer, with curves and a leverage fixed by tenor. `rho` and `dividend_rho` shift a curve in parallel.
    `model` holds the sensitivity to each parameter. For a `Piecewise` or a `Leverage` those are its
    `values`, along further axes.

    Under a leverage, vega depends on how the fit divided the volatility between √v0 and the leverage. The vega to all
    quotes is the sum of `quote_risk`.
    """

    price: jax.Array
    delta: jax.Array
    gamma: jax.Array
    theta: jax.Array
    vega: jax.Array
    vanna: jax.Array
    volga: jax.Array
    rho: jax.Array
    dividend_rho: jax.Array
    model: Model

    def _columns(self) -> dict[str, Any]:
        by_parameter = {f"d_{name}": value for name, value in named_values(self.model).items()}
        return {name: getattr(self, name) for name in ("price", *GREEK_NAMES)} | by_parameter

    def _sections(self) -> list[Section]:
        return [
            of_batch(
                "Greeks", {label_of(name): value for name, value in self._columns().items()}, vega_remarks(self.model)
            )
        ]


def label_of(name: str) -> str:
    """For a column of results."""
    if name.startswith("d_"):
        return f"d price / d {name[2:]}"
    return f"{name} (by √v0)" if name in ("vega", "vanna", "volga") else name.replace("_", " ")


def vega_remarks(model: Model | None) -> list[str]:
    if model is None or not has_leverage(model):
        return []
    return [
        "Vega is by √v0 with the leverage held, so it depends on the mixing. For the vega to all quotes, "
        "add up quote_risk (--risk)."
    ]


def greeks(option: Contract, model: Model, market: Market, method: Method = DEFAULT_METHOD) -> Greeks:
    """The price and all Greeks, each with the broadcast shape of the inputs.

    Examples:
        >>> from jaxheston import Heston, Option
        >>> model = Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.9)
        >>> call = Option(kind="call", strike=100, maturity=1)
        >>> round(float(greeks(call, model, Market(spot=100, rate=0.025)).delta), 2)
        0.67
    """
    check_method(method, for_greeks=True)
    results = run(GREEKS, Inputs(option, model, market), method)
    by_model = _as_model(model, results.pop("model"))
    return Greeks(**results, model=by_model)


def _as_model(model: Model, slopes: jax.Array) -> Model:
    """`model` with a sensitivity in place of each number. The last axis of `slopes` runs over those, v0 first."""
    # Cutting up a concrete array in JAX would compile a program for each shape.
    table, place = (slopes, lambda part: part) if is_traced(slopes) else (np.asarray(slopes), jax.device_put)
    position = 1

    def sensitivity(field: Field) -> Numbers:
        nonlocal position
        if not varies(field):
            return place(table[..., 0]) if field.path == V0 else field.value
        shape = np.shape(field.value) if field.is_list else ()
        part = table[..., position : (position := position + math.prod(shape))]
        return place(part.reshape(table.shape[:-1] + shape))

    return map_fields(sensitivity, model, "model.")

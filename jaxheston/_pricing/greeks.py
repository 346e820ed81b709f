"""Greeks by automatic differentiation of one solve."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.fields import Field, map_fields
from jaxheston._descriptions.functions import with_weights
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers, pytree, unchecked
from jaxheston._descriptions.summary import Section, Summarised, of_batch
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.run import run
from jaxheston._execution.task import Job, Results
from jaxheston._methods.mc.monte_carlo import MonteCarlo
from jaxheston._methods.method import Method, check_method
from jaxheston._models.interface import FactorModel, has_leverage
from jaxheston._models.layout import layout_of
from jaxheston._models.parameters import named_values
from jaxheston._pricing.differentiation import greeks_task
from jaxheston._pricing.path_greeks import ERROR, PATH_GREEKS
from jaxheston._pricing.price import DEFAULT_METHOD
from jaxheston._pricing.shifts import count_shifts, has_volatility_shift, is_lead, unnamed_starts, varies

GREEK_NAMES = ("delta", "gamma", "theta", "vega", "vanna", "volga", "rho", "dividend_rho")
GREEKS = Job((greeks_task,), directions=count_shifts)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Greeks(Summarised):
    """A price and its derivatives, none scaled per day or per percent.

    Vega, vanna and volga are with respect to √v0, or without a variance to a parallel shift of the volatility. Theta
    is the change per year as every date draws nearer,
    with curves and a leverage fixed by tenor. `rho` and `dividend_rho` shift a curve in parallel.
    `model` holds the sensitivity to each parameter. For a `Piecewise` or a `Leverage` those are its
    `values`, along further axes, and for a network its arrays. `factors` holds the sensitivity to each factor's
    value today, by name. From `MonteCarlo`, `error` holds the estimated error of each, in the same form.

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
    model: FactorModel
    factors: dict[str, jax.Array] = dataclasses.field(default_factory=dict)
    error: "Greeks | None" = None

    def _columns(self) -> dict[str, Any]:
        by_parameter = {f"d_{name}": value for name, value in named_values(self.model).items()}
        return {name: getattr(self, name) for name in ("price", *GREEK_NAMES)} | by_parameter

    def _sections(self) -> list[Section]:
        columns = {label_of(name, self.model): value for name, value in self._columns().items()}
        section = of_batch("Greeks", columns, vega_remarks(self.model))
        if self.error is None or section.headers[1:] != ("value",):
            return [section]
        errors = (f"{np.asarray(own).item():.2g}" for own in self.error._columns().values())
        rows = [(*row, error) for row, error in zip(section.rows, errors, strict=True)]
        return [section._replace(headers=(*section.headers, "error"), rows=rows)]


def label_of(name: str, model: FactorModel | None) -> str:
    """For a column of results."""
    if name.startswith("d_"):
        return f"d price / d {name[2:]}"
    is_by_variance = name in ("vega", "vanna", "volga") and (model is None or layout_of(model).has_variance)
    return f"{name} (by √v0)" if is_by_variance else name.replace("_", " ")


def vega_remarks(model: FactorModel | None) -> list[str]:
    if model is None or has_volatility_shift(model):
        return []
    if not layout_of(model).has_variance:
        return ["The model has no variance factor, so it has no vega. Use the sensitivities to its parameters."]
    if has_leverage(model):
        return [
            "Vega is by √v0 with the leverage held, so it depends on the mixing. For the vega to all quotes, "
            "add up quote_risk (--risk)."
        ]
    return []


def greeks(option: Contract, model: FactorModel, market: Market, method: Method = DEFAULT_METHOD) -> Greeks:
    """The price and all Greeks, each with the broadcast shape of the inputs.

    Examples:
        >>> from jaxheston import Heston, Option
        >>> model = Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.9)
        >>> call = Option(kind="call", strike=100, maturity=1)
        >>> round(float(greeks(call, model, Market(spot=100, rate=0.025)).delta), 2)
        0.67
    """
    check_method(method)
    results = run(greeks_job(method), Inputs(option, model, market), method)
    errors = {name.removeprefix(ERROR): results.pop(name) for name in list(results) if name.startswith(ERROR)}
    found = _of_one_asset(results, model, method)
    return dataclasses.replace(found, error=_of_one_asset(errors, model, method)) if errors else found


def greeks_job(method: Method) -> Job:
    return PATH_GREEKS if isinstance(method, MonteCarlo) else GREEKS


def _of_one_asset(results: Results, model: FactorModel, method: Method) -> Greeks:
    by_model, by_start, layout = _as_model(model, results.pop("model")), results.pop("starts"), layout_of(model)
    factors = {name: getattr(by_model, own) for name, own in zip(layout.names, layout.fields, strict=True) if own}
    if method._takes_probes:  # it follows the factors themselves
        factors |= {name: by_start[..., at] for at, name in enumerate(unnamed_starts(model))}
    elif inexact := model._inexact_unless_zero():
        by_model = unchecked(by_model, **dict.fromkeys(inexact, np.nan * results["price"]))
    return Greeks(**results, model=by_model, factors=factors)


def _as_model(model: FactorModel, slopes: jax.Array) -> FactorModel:
    """`model` with a sensitivity in place of each number. The last axis of `slopes` runs over those."""
    # Cutting up a concrete array in JAX would compile a program for each shape.
    table, place = (slopes, lambda part: part) if is_traced(slopes) else (np.asarray(slopes), jax.device_put)
    position = 0

    def sensitivity(field: Field) -> Numbers:
        nonlocal position
        if not (varies(field) or is_lead(field)):
            return field.value
        shape = np.shape(field.value) if field.is_list else ()
        part = table[..., position : (position := position + math.prod(shape))]
        return place(part.reshape(table.shape[:-1] + shape))

    found = map_fields(sensitivity, model._prepared(), "model.")
    functions = {
        name: with_weights(own, getattr(getattr(found, name), "weights", None))
        for name, own in vars(model).items()
        if callable(own)
    }
    numbers = {name: value for name, value in vars(found).items() if name in vars(model)}
    return unchecked(model, **numbers | functions)

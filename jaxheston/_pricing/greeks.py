"""Greeks by automatic differentiation of one solve."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.fields import Field, map_fields
from jaxheston._descriptions.functions import with_weights
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.markets import Markets, Quanto
from jaxheston._descriptions.pytree import Numbers, pytree, unchecked
from jaxheston._descriptions.summary import Section, Summarised, of_batch
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.run import chosen_method, run
from jaxheston._execution.task import Job, Results
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel, has_leverage
from jaxheston._models.joint import Joint
from jaxheston._models.layout import layout_of
from jaxheston._models.parameters import named_values
from jaxheston._pricing.differentiation import greeks_task, several_task
from jaxheston._pricing.path_greeks import ERROR, PATH_GREEKS
from jaxheston._pricing.shifts import BY_ASSET, count_shifts, has_volatility_shift, is_lead, unnamed_starts, varies

GREEK_NAMES = ("delta", "gamma", "theta", "vega", "vanna", "volga", "rho", "dividend_rho")
GREEKS = Job((greeks_task,), directions=count_shifts)
_OF_SEVERAL = Job((several_task,), interpolates=False, alone=True)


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

    With `Markets`, `delta`, `vega`, `dividend_rho`, `factors` and `quanto` are dictionaries by name, `gamma` and
    `correlation` by pair, and there is no vanna or volga. `method` then names the method that was used.
    `rho` moves the payment's rate, and with it the forwards of
    the assets that are no quantos.

    Under a leverage, vega depends on how the fit divided the volatility between √v0 and the leverage. The vega to all
    quotes is the sum of `quote_risk`.
    """

    price: jax.Array
    delta: Any
    gamma: Any
    theta: jax.Array
    vega: Any
    vanna: Any
    volga: Any
    rho: jax.Array
    dividend_rho: Any
    model: FactorModel
    factors: dict[str, Any] = dataclasses.field(default_factory=dict)
    correlation: dict[tuple[str, str], jax.Array] = dataclasses.field(default_factory=dict)
    quanto: dict[str, Quanto] = dataclasses.field(default_factory=dict)
    error: "Greeks | None" = None
    method: str | None = None

    def _columns(self) -> dict[str, Any]:
        if not isinstance(self.delta, dict):
            by_parameter = {f"d_{name}": value for name, value in named_values(self.model).items()}
            return {name: getattr(self, name) for name in ("price", *GREEK_NAMES)} | by_parameter
        columns = {name: getattr(self, name) for name in ("price", "theta", "rho")}
        for greek in ("delta", "vega", "dividend_rho"):
            columns |= {f"{greek}[{name}]": value for name, value in getattr(self, greek).items()}
        for greek in ("gamma", "correlation"):
            columns |= {f"{greek}[{a}, {b}]": value for (a, b), value in getattr(self, greek).items() if a <= b}
        for name, model in getattr(self.model, "models", dict.fromkeys(self.delta, self.model)).items():
            quanto = vars(self.quanto[name]).items() if name in self.quanto else ()
            slopes = named_values(model) | {f"quanto_{key}": value for key, value in quanto}
            columns |= {f"d_{key}[{name}]": value for key, value in slopes.items()}
        return columns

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
    if model is None or has_volatility_shift(model) or isinstance(model, Joint):
        return []
    if not layout_of(model).has_variance:
        return ["The model has no variance factor, so it has no vega. Use the sensitivities to its parameters."]
    if has_leverage(model):
        return [
            "Vega is by √v0 with the leverage held, so it depends on the mixing. For the vega to all quotes, "
            "add up quote_risk (--risk)."
        ]
    return []


def greeks(option: Contract, model: FactorModel, market: Market | Markets, method: Method | None = None) -> Greeks:
    """The price and all Greeks, each with the broadcast shape of the inputs.

    Examples:
        >>> from jaxheston import Heston, Option
        >>> model = Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.9)
        >>> call = Option(kind="call", strike=100, maturity=1)
        >>> round(float(greeks(call, model, Market(spot=100, rate=0.025)).delta), 2)
        0.67
    """
    method = chosen_method(method, Inputs(option, model, market))
    results = run(greeks_job(method, market), Inputs(option, model, market), method)
    errors = {name.removeprefix(ERROR): results.pop(name) for name in list(results) if name.startswith(ERROR)}

    def of(results: Results) -> Greeks:
        if isinstance(market, Markets):
            return _of_several(results, model, market, method)
        return _of_one_asset(results, model, method)

    return dataclasses.replace(of(results), error=of(errors) if errors else None)


def greeks_job(method: Method, market: Market | Markets) -> Job:
    if method._is_random:
        return PATH_GREEKS
    return _OF_SEVERAL if isinstance(market, Markets) else GREEKS


def _of_several(results: Results, model: FactorModel, market: Markets, method: Method) -> Greeks:
    """Assets that the contract is not on are left out."""
    joint = model if isinstance(model, Joint) else Joint(dict.fromkeys(market.assets, model))
    names = [name for name in joint.models if f"delta of {name}" in results]
    place, tables = sorted(names).index, ("gamma", "correlation", "quanto")
    gammas, correlations, quantos = (_for_cutting(results[name]) for name in tables)

    def by_pair(table: tuple[Any, Any], pairs: Any) -> dict[tuple[str, str], jax.Array]:
        return {(a, b): table[1](table[0][..., place(a), place(b)]) for a, b in pairs}

    def by_quanto(name: str) -> Quanto:
        volatility, correlation = (quantos[1](quantos[0][..., place(name), at]) for at in (0, 1))
        return unchecked(market.quanto[name], volatility=volatility, correlation=correlation)

    own = {name: {key: results[f"{key} of {name}"] for key in BY_ASSET} for name in names}
    parts = {name: _by_model(own[name], joint.models[name], method) for name in names}
    correlation = by_pair(correlations, itertools.permutations(names, 2))
    by_model = {name: part[0] for name, part in parts.items()}
    by_name: Any = {key: {name: own[name][key] for name in names} for key in ("delta", "vega", "dividend_rho")}
    once = {pair: value for pair, value in correlation.items() if pair[0] < pair[1]}
    return Greeks(
        **{name: results[name] for name in ("price", "theta", "rho")},
        **by_name,
        gamma=by_pair(gammas, itertools.product(names, names)),
        vanna=None,
        volga=None,
        model=unchecked(joint, models=by_model, correlation=once) if model is joint else by_model[names[0]],
        factors={name: part[1] for name, part in parts.items()},
        correlation=correlation,
        quanto={name: by_quanto(name) for name in names if name in market.quanto},
        method=type(method).__name__,
    )


def _for_cutting(table: jax.Array) -> tuple[Any, Any]:
    """It, and what makes a result of a part. Cutting up a concrete array in JAX would compile for each shape."""
    return (table, lambda part: part) if is_traced(table) else (np.asarray(table), jax.device_put)


def _of_one_asset(results: Results, model: FactorModel, method: Method) -> Greeks:
    by_model, factors = _by_model(results, model, method)
    return Greeks(**results, model=by_model, factors=factors)


def _by_model(results: Results, model: FactorModel, method: Method) -> tuple[FactorModel, dict[str, jax.Array]]:
    """The sensitivities to its parameters and to its factors, which are taken out of the results."""
    by_model, by_start, layout = _as_model(model, results.pop("model")), results.pop("starts"), layout_of(model)
    factors = {name: getattr(by_model, own) for name, own in zip(layout.names, layout.fields, strict=True) if own}
    if method._takes_probes:  # it follows the factors themselves
        factors |= {name: by_start[..., at] for at, name in enumerate(unnamed_starts(model))}
    elif inexact := model._inexact_unless_zero():
        by_model = unchecked(by_model, **dict.fromkeys(inexact, np.nan * results["price"]))
    return by_model, factors


def _as_model(model: FactorModel, slopes: jax.Array) -> FactorModel:
    """`model` with a sensitivity in place of each number. The last axis of `slopes` runs over those."""
    table, place = _for_cutting(slopes)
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

"""All that Greeks differentiate by, as numbers to add to the inputs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxheston._descriptions.fields import Field, all_fields, map_fields
from jaxheston._descriptions.market import shifted
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import unchecked
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.task import Results
from jaxheston._methods.method import StateDerivatives
from jaxheston._models.assets import assets_of
from jaxheston._models.interface import FactorModel
from jaxheston._models.layout import first_variance, layout_of, started_at, starts, with_first_variance
from jaxheston._models.leverage import Leverage

RATE, YIELD, ELAPSED, VOLATILITY = range(4)  # where they lie among one asset's shifts
BY_ASSET = ("delta", "vega", "rho", "dividend_rho", "starts", "model")


def is_lead(field: Field) -> bool:
    """Whether it is the start of the first variance, which is read off the solution."""
    return isinstance(field.owner, FactorModel) and field.name == layout_of(field.owner).lead


def varies(field: Field) -> bool:
    """Whether a model's field has a Greek from the solve. The others are its lead, or label a table."""
    labels = isinstance(field.owner, Piecewise | Leverage) and field.name != "values"
    return not (is_lead(field) or labels)


def _model_fields(inputs: Inputs) -> list[Field]:
    return [field for field in all_fields(inputs.model, "model.") if varies(field)]


def unnamed_starts(model: FactorModel) -> list[str]:
    """The factors whose start is no parameter."""
    layout = layout_of(model)
    return [name for name, field in zip(layout.names, layout.fields, strict=True) if field is None]


def has_volatility_shift(model: FactorModel) -> bool:
    """Whether its vega is to a parallel shift of its volatility."""
    return hasattr(model, "_volatility_shift")


def _count_common(model: FactorModel) -> int:
    """Shifts of the rate, the yield and the valuation date; and of the whole volatility, if the model has that one."""
    return 3 + has_volatility_shift(model)


def count_shifts(inputs: Inputs) -> int:
    numbers = sum(np.size(field.value) if field.is_list else 1 for field in _model_fields(inputs))
    return _count_common(inputs.model) + len(unnamed_starts(inputs.model)) + numbers


def moved(inputs: Inputs, shifts: jax.Array) -> Inputs:
    """`shifts` move what is common, then the `unnamed_starts`, and then each of the model's numbers."""
    rate, dividend_yield, elapsed = shifts[:3]
    common, unnamed = _count_common(inputs.model), unnamed_starts(inputs.model)
    values = {field.path: field.value for field in _model_fields(inputs)}
    changes = dict(zip(values, ravel_pytree(list(values.values()))[1](shifts[common + len(unnamed) :]), strict=True))

    def move(field: Field) -> jax.Array:
        if field.declared.is_date or field.declared.is_age:
            return field.value - elapsed if field.declared.is_date else field.value + elapsed
        return field.value + changes[field.path] if field.path in changes else field.value

    contract, model, market = map_fields(move, inputs)
    for name, shift in zip(unnamed, shifts[common:], strict=False):
        model = started_at(model, name, starts(model)[name] + shift)
    if has_volatility_shift(model):  # it is no field, so a grid, which JAX rebuilds the model for, stays put
        model = unchecked(model, _volatility_shift=shifts[VOLATILITY])
    rates = {"rate": shifted(market.rate, rate), "dividend_yield": shifted(market.dividend_yield, dividend_yield)}
    return Inputs(contract, model, unchecked(market, **rates))


def named(state: StateDerivatives, slopes: jax.Array, model: FactorModel) -> Results:
    """`slopes` has a row for each price. The result's "model" is in the order of the model's fields."""
    variance, common = first_variance(model), _count_common(model)
    unnamed = common + len(unnamed_starts(model))
    volatility, by_model = jnp.sqrt(variance), slopes[:, unnamed:]
    fields = [field for field in all_fields(model) if varies(field) or is_lead(field)]
    if any(map(is_lead, fields)):
        at = sum(np.size(f.value) if f.is_list else 1 for f in fields[: list(map(is_lead, fields)).index(True)])
        by_model = jnp.concatenate([by_model[:, :at], state.by_variance[:, None], by_model[:, at:]], axis=1)
    by_volatility = {
        "vega": 2 * volatility * state.by_variance,
        "vanna": 2 * volatility * state.by_both,
        "volga": 2 * state.by_variance + 4 * variance * state.by_variance_twice,
    }
    if not layout_of(model).has_variance:
        vega = slopes[:, VOLATILITY] if has_volatility_shift(model) else np.nan * state.price
        by_volatility = dict.fromkeys(by_volatility, vega)
    return {
        "price": state.price,
        "delta": state.by_spot,
        "gamma": state.by_spot_twice,
        "theta": slopes[:, ELAPSED],
        **by_volatility,
        "rho": slopes[:, RATE],
        "dividend_rho": slopes[:, YIELD],
        "starts": slopes[:, common:unnamed],
        "model": by_model,
    }


class Shifts(NamedTuple):
    """With those of the spots and the first variances too, for where they are not read off one solve."""

    assets: list[jax.Array]  # as `moved` takes them
    spots: jax.Array
    variances: jax.Array
    rate: jax.Array  # the rest are for `Markets`
    correlations: jax.Array
    quantos: jax.Array  # of the volatility and the correlation

    @classmethod
    def none(cls, inputs: Inputs) -> "Shifts":
        assets = assets_of(inputs.model, inputs.market)
        by_asset = [jnp.zeros(count_shifts(inputs._replace(model=asset.model))) for asset in assets]
        count = len(assets)
        return cls(by_asset, *map(jnp.zeros, (count, count, (), (count, count), (count, 2))))

    def _of_asset(self, at: int, inputs: Inputs) -> Inputs:
        contract, model, market = moved(inputs, self.assets[at])
        model = with_first_variance(model, first_variance(model) + self.variances[at])
        return Inputs(contract, model, unchecked(market, spot=market.spot + self.spots[at]))

    def applied(self, inputs: Inputs) -> Inputs:
        contract, model, market = inputs
        if not isinstance(market, Markets):
            return self._of_asset(0, inputs)
        models, markets, quantos = {}, {}, dict(market.quanto)
        for at, (name, own_model, own_market, _) in enumerate(assets_of(model, market)):
            own = self._of_asset(at, Inputs(contract if at == 0 else None, own_model, own_market))
            contract, models[name], markets[name] = own.contract if at == 0 else contract, own.model, own.market
            if name in quantos:
                volatility, correlation = self.quantos[at] + jnp.stack(jax.tree.leaves(quantos[name]))
                quantos[name] = unchecked(quantos[name], volatility=volatility, correlation=correlation)
        above = jnp.triu(self.correlations, 1)
        model = unchecked(model, models=models, _matrix=vars(model)["_matrix"] + above + above.T)
        market = unchecked(market, assets=markets, rate=shifted(market.rate, self.rate), quanto=quantos)
        return Inputs(contract, model, market)

    def as_greeks(self, price: jax.Array, gamma: jax.Array, inputs: Inputs) -> Results:
        """Of slopes by each shift, for one price. Vanna and volga are left to the caller."""
        assets, nan, by_asset = assets_of(inputs.model, inputs.market), jnp.full((), np.nan), []
        for at, asset in enumerate(assets):
            state = StateDerivatives(price, self.spots[at], gamma[at, at], self.variances[at], nan, nan)
            by_asset.append(named(jax.tree.map(jnp.atleast_1d, state), self.assets[at][None], asset.model))
        if not isinstance(inputs.market, Markets):
            return by_asset[0]
        pairs = list(zip(assets, by_asset, strict=True))
        return {
            "price": by_asset[0]["price"],
            "gamma": gamma[None],
            "theta": sum(own["theta"] for own in by_asset),
            "rho": self.rate[None] + sum(own["rho"] for asset, own in pairs if asset.quanto is None),
            "correlation": (self.correlations + self.correlations.T)[None],
            "quanto": self.quantos[None],
        } | {f"{name} of {asset.name}": own[name] for asset, own in pairs for name in BY_ASSET}

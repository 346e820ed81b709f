"""The nodes of a contract's states."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import TOUCHED, Rules, State
from jaxheston._descriptions.market import Market, carry
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._methods.fd.grid.lengths import Scales
from jaxheston._methods.fd.grid.maps import Density, arcsinh, sinh
from jaxheston._methods.method import scales_with_spot
from jaxheston._models.interface import FactorModel, defines

_AT_KINK = 0.12  # an amount's nodes gather within this share of its deviation
_WIDEST = np.array([24.0, 12.0])  # of a single layer, below and above. Wide cells amplify errors where values are large
_FIXING_REACH, _AT_SPOT = 0.7, 1.0  # of the spot's own extents, and of its deviation


def needs_one_layer(rules: Rules, model: FactorModel, market: Market) -> bool:
    """Whether it is a geometric mean whose state can be traded for the spot, as in `events/log_mean.py`."""
    is_geometric = any(state.share is not None for state in rules.states.values())
    knows_its_bonds = defines(model, "bond") or not defines(model, "short_rate")
    return is_geometric and scales_with_spot(model, market) and knows_its_bonds


def for_one_layer(rules: Rules, market: Market, scales: Scales) -> tuple[Rules, Market, Scales]:
    """What sizes its mesh: a state of zero, and no drift, since the layer's own state takes that up."""
    times, maturity = lax.stop_gradient((rules.events[0].times, rules.maturity))
    longest = jnp.max(jnp.diff(jnp.maximum(times, 0.0), prepend=0.0))
    # The edges spoil the value as far inward as the spot moves between two dates.
    extents = jnp.minimum(scales.extents * (1 + jnp.minimum(2 * longest / maturity, 1.0)), _WIDEST)
    states = {name: state._replace(start=0.0) for name, state in rules.states.items()}
    return (
        rules._replace(states=states),
        unchecked(market, dividend_yield=market.rate),
        scales._replace(extents=extents),
    )


def count_nodes(rules: Rules, model: FactorModel, market: Market, lines: int) -> tuple[int, list[int]]:
    """For the fixing, and for each other state. They grow with the variance's `lines`, so errors fall together."""
    needs_fixings = rules.fixing is not None and not scales_with_spot(model, market)

    def count(state: State) -> int:
        if state.kind != "amount":
            return state.most + 1
        if needs_one_layer(rules, model, market):
            return 1
        return max(lines + 2, 8) * (1 if needs_fixings else state.fineness)  # both would not fit in memory

    amounts = list(map(count, rules.amounts.values()))
    return max(2 * round(0.3 * lines) + 1, 7) if needs_fixings else 1, amounts


def state_nodes(
    rules: Rules, model: FactorModel, market: Market, scales: Scales, lines: int
) -> tuple[Numbers, tuple[Numbers, ...]]:
    """The fixings over the centre, and the values of each other state."""
    fixings, counts = count_nodes(rules, model, market, lines)
    spots = lax.stop_gradient(jnp.log(jnp.stack([jnp.min(market.spot), jnp.max(market.spot)]) / rules.centre))
    drift = jnp.abs(lax.stop_gradient(carry(market, rules.maturity)))
    amounts = tuple(
        _amount_nodes(state, count, scales, jnp.max(jnp.abs(spots)), drift)
        if state.kind == "amount" and count > 1
        else np.arange(count, dtype=float)[:: -1 if name == TOUCHED else 1]
        for (name, state), count in zip(rules.amounts.items(), counts, strict=True)
    )
    return np.ones(1) if fixings == 1 else _fixing_nodes(rules, fixings, scales, spots), amounts


def _fixing_nodes(rules: Rules, count: int, scales: Scales, spots: jax.Array) -> jax.Array:
    """They cover where the spot may go. Far from the spot, the value is straight in the fixing."""
    middle, half = jnp.mean(spots), (spots[1] - spots[0]) / 2
    start = rules.states[rules.fixing or ""].start
    past = 0.0 if start is None else jnp.log(jnp.maximum(start / rules.centre, 1e-3)) - middle
    # The spot's lower tail is the one that a grid above the centre must cover.
    reach = _FIXING_REACH * scales.extents[::-1] + half + jnp.clip(np.array([-1, 1]) * past, 0, 1)
    width = _AT_SPOT * scales.deviation + half
    first, last = arcsinh(np.array([-1, 1]) * reach / width)
    return lax.stop_gradient(jnp.exp(middle + width * sinh(first + (last - first) * np.linspace(0, 1, count))))


def _amount_nodes(state: State, count: int, scales: Scales, off_centre: jax.Array, drift: jax.Array) -> jax.Array:
    start, low, high, kinks, per_return = lax.stop_gradient(state[1:6])
    width = (high - low) / 2
    if per_return is not None:
        reach = per_return * (jnp.max(scales.extents) + off_centre + drift)
        low, high = jnp.maximum(low, start - reach), jnp.minimum(high, start + reach)
        width = _AT_KINK * per_return * jnp.hypot(scales.deviation, drift)
    high = jnp.maximum(high, low + 1e-3 * (jnp.abs(low) + 1e-3))
    centres = jnp.clip(jnp.stack([kink + 0 * low for kink in kinks or [start]]), low, high)
    density = Density(centres, jnp.clip(width, (high - low) / 1000, high - low) * jnp.ones_like(centres))
    first, last = density.coordinate(jnp.stack([low, high]).astype(float))
    return density.invert(first + (last - first) * np.linspace(0, 1, count), low, high)

"""How far to move a spot, for a gamma from the deltas on both sides. Wider is less noisy, but blurs what is near."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._methods.fd.grid.lengths import first_wait, measure
from jaxheston._methods.fd.grid.levels import other_levels
from jaxheston._models.assets import Asset, assets_of, spot_of
from jaxheston._models.interface import FactorModel

_SHARE = 0.3  # of the distance over which the price is smooth
_FELT_WITHIN = 3.0  # deviations, beyond which a level leaves no trace
_OF_THE_WAY = 0.6  # to a continuous level, which not even a check's wider bump may cross
_LEAST_WAIT = 1 / 8  # of the life, for the kink that a right leaves at a level that is not known


def deviation_after(wait: jax.Array, asset: Asset) -> jax.Array:
    """Of the log of its spot: between the width of the peak, and the standard one."""
    scales = measure(Rules(maturity=wait, centre=asset.market.spot), asset.model)
    return jnp.sqrt(scales.core * scales.deviation)


def spot_bumps(rules: Rules, model: FactorModel, market: Market) -> jax.Array:
    """For each asset, as a share of its spot."""
    spot = spot_of(rules, market)
    rules = rules if rules.centre is not None else rules._replace(centre=spot)
    logs, waits = other_levels(rules)
    distances = jnp.append(jnp.abs(logs - jnp.log(spot / rules.centre)), 0.0)
    waits, most = jnp.append(waits, rules.maturity), jnp.array(jnp.inf)
    if rules.right is not None:
        wait = 0.0 if rules.stops_any_time else first_wait(rules.stop_times, rules)
        distances, waits = (
            jnp.append(distances, 0.0),
            jnp.append(waits, jnp.maximum(wait, _LEAST_WAIT * rules.maturity)),
        )
    if rules.stops_on_touch:
        most = _OF_THE_WAY * jnp.abs(jnp.log(rules.centre / spot))
    if rules.watch is not None:
        nearest = jnp.min(jnp.abs(jnp.log(jnp.stack(rules.watch.at(0.0)[:2]) / spot)))
        if rules.watches_continuously:
            most = jnp.fmin(most, _OF_THE_WAY * nearest)
        else:
            distances, waits = jnp.append(distances, nearest), jnp.append(waits, first_wait(rules.watch_times, rules))

    def of(asset: Asset) -> jax.Array:
        deviations = jax.vmap(lambda wait: deviation_after(wait, asset))(waits)
        return jnp.minimum(_SHARE * jnp.nanmin(jnp.maximum(deviations, distances / _FELT_WITHIN)), most)

    return lax.stop_gradient(jnp.clip(jnp.stack([of(asset) for asset in assets_of(model, market)]), 1e-5, 0.1))

"""Tell a solve that has gone unstable. Diffusion does not add to the variation of a function, and ripples do."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.grid.lines import hermite, on_lines

_MARGIN = 8.0  # barriers and events cut a function up, which does add some


def variation(frame: Frame, u: jax.Array) -> jax.Array:
    """The frame's `roughness`, on the lines that matter."""
    u = lax.stop_gradient(u)
    if "normal" in frame.mesh.kinds:  # its outer nodes are hardly ever reached, and may ring without harm
        pairs = zip(frame.mesh.factors, frame.mesh.kinds, strict=True)
        chances = [hermite(len(own))[1] if kind == "normal" else np.ones(len(own)) for own, kind in pairs]
        u *= math.prod(on_lines([jnp.asarray(own / own.max()) for own in chances]))
    return lax.stop_gradient(frame.roughness(u))


def nan_if_unstable(frame: Frame, u: jax.Array, paid: jax.Array, dates: int) -> jax.Array:
    """`paid` adds up the `variation` of the payoff and of the events' cash."""
    rules = frame.rules
    if rules.right is not None:
        indices = jnp.full(1, -1) if rules.stop_times is None else jnp.arange(rules.stop_times.size)
        spots = frame.spots_by_fixing(frame.today)
        paid += jnp.max(jax.vmap(lambda at: variation(frame, frame.stop_value(spots, frame.today, at)))(indices))
    if rules.watch is not None:
        paid += jnp.abs(rules.watch.cash * frame.expiry.growth)
    if rules.struck is not None:  # its payoff may lie beyond a knock-out, where only exercise reaches it
        paid += 1.0
    repeats = 1 + dates * bool(rules.states)  # a state may gather a payoff's worth on each date
    limit = _MARGIN * repeats * jnp.exp(jnp.abs(frame.interest) + jnp.abs(frame.income)) * paid
    return u * jnp.where(variation(frame, u) <= limit + 1e-9, 1.0, jnp.nan)

"""Nodes in log-moneyness and variance, sized from the problem.

Sizes are taken under `stop_gradient`: the exact price does not depend on them, so differentiating
them would add only cost and noise. Barriers are the exception, and carry their nodes with them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.contract import Option, is_american, is_european, knocks_in, monitoring_times, sign
from jaxheston._descriptions.market import Market, accrued, carry
from jaxheston._descriptions.model import Heston, mean_decay
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.fd.stencils import central_differences


class Level(NamedTuple):
    """One grid of a nested family: `spot_units` cells and `time_units` steps, each subdivided."""

    spot_units: int
    spot_split: int
    variance: int
    time_units: int
    time_split: int
    uniform: bool = False
    uniform_time: bool = False
    coarse_variance: int = 0  # the cells of the level that the finest is extrapolated with


class Scales(NamedTuple):
    """The problem's own lengths, in log-spot and in variance."""

    core: jax.Array  # width of the peak of the distribution of returns
    extent: jax.Array  # beyond this distance from the strike, the price is linear in the spot
    low_variance: jax.Array  # the solution varies on this scale near v = 0
    typical_variance: jax.Array
    top_variance: jax.Array


class Mesh(NamedTuple):
    x: jax.Array
    v: jax.Array
    typical_variance: jax.Array
    alive: Numbers  # nodes strictly between the barriers


def measure(option: Option, model: Heston) -> Scales:
    """The numerical factors here and below minimise the error over random contracts."""
    model, maturity = lax.stop_gradient((model, option.maturity))
    v0 = jnp.stack([jnp.min(model.v0), jnp.max(model.v0)])
    averaging = mean_decay(model.kappa * maturity)
    low, high = model.theta + (v0 - model.theta) * averaging + 1e-10
    final = model.theta + (v0[1] - model.theta) * jnp.exp(-model.kappa * maturity)
    memory = maturity * averaging
    # √v is roughly Gaussian, with a deviation of σ√memory/2.
    top = (1.5 * jnp.sqrt(jnp.maximum(v0[1], final) + 1e-10) + 2 * model.sigma * jnp.sqrt(memory)) ** 2
    # A large σ holds the variance near zero on most paths, and sharpens the peak by this factor.
    deviation = jnp.sqrt(low * maturity)
    sharpening = jnp.maximum(lax.rsqrt(1 + (1.5 * model.sigma * memory / deviation) ** 2), 1e-3)
    tail = 2 * model.sigma * jnp.sqrt(memory * maturity)
    extent = 5 * jnp.sqrt(high * maturity) + high * maturity / 2 + tail
    return Scales(
        core=jnp.maximum(deviation * sharpening, 1e-7),
        # A martingale rises by the factor e^x with probability below e^−x, which caps the extent.
        extent=jnp.clip(extent, 1e-6, 16.0),
        low_variance=jnp.maximum(0.4 * low * sharpening**1.25, 1e-7 * top),
        typical_variance=low,
        top_variance=top,
    )


def _arcsinh(x: jax.Array) -> jax.Array:
    """As `jnp.arcsinh` and `jnp.sinh`, less their overflow guards, which compile slowly."""
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(x * x + 1))


def _sinh(x: jax.Array) -> jax.Array:
    half = jnp.exp(x) / 2
    return half - 0.25 / half


def is_one_touch(option: Option) -> bool:
    """An American digital, whose strike acts as a barrier."""
    return is_american(option) and option.payoff is not None and not callable(option.payoff)


def barrier_levels(option: Option) -> tuple[jax.Array | None, jax.Array | None]:
    if option.barrier is None:
        return None, None
    lower, upper = option.barrier.lower, option.barrier.upper
    return (
        None if lower is None else jnp.log(lower / option.strike),
        None if upper is None else jnp.log(upper / option.strike),
    )


def build_mesh(option: Option, model: Heston, market: Market, level: Level) -> Mesh:
    scales = measure(option, model)
    x, alive = _spot_nodes(option, market, scales, level)
    return Mesh(x, _variance_nodes(option, model, scales, level), scales.typical_variance, alive)


def _variance_nodes(option: Option, model: Heston, scales: Scales, level: Level) -> Numbers:
    if level.variance == 0:  # Black-Scholes: one line, and it moves with v0
        return model.v0[None]
    fractions = np.arange(level.variance + 1) / level.variance
    width, top = scales.low_variance, scales.top_variance
    if level.uniform:
        return top * fractions
    # Five-point stencils turn unstable where each cell is much more than twice the last.
    most = level.coarse_variance * (0.75 if is_american(option) else 0.6)
    if not is_american(option):
        width = jnp.maximum(width, top / math.sinh(min(most, 30)))
        return width * _sinh(_arcsinh(top / width) * fractions)
    # Greeks near the exercise boundary need close lines around v0 as well. The nodes solve
    # arcsinh(v/width) + arcsinh((v − v0)/second) = angle, which is a quadratic in v.
    centre = lax.stop_gradient(jnp.mean(model.v0))
    second = jnp.maximum(jnp.maximum(centre, scales.typical_variance / 2) / 4, top / math.sinh(min(most, 30)))
    offset = centre / second
    first, last = _arcsinh(jnp.stack([-offset, top / second - offset]))
    width = jnp.maximum(width, top / _sinh(jnp.clip(most - (last - first), 3.0, 30.0)))
    ratio, last = width / second, last + _arcsinh(top / width)
    growth = jnp.exp(first + (last - first) * fractions) / 2
    sinh, cosh = growth - 0.25 / growth, growth + 0.25 / growth
    norm = ratio**2 + 2 * ratio * cosh + 1
    return (fractions > 0) * width * (offset * (ratio + cosh) + sinh * jnp.sqrt(offset**2 + norm)) / norm


def domain(option: Option, market: Market, scales: Scales) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Both edges before barriers, and the distance over which the payoff's kink travels."""
    option, market = lax.stop_gradient((option, market))
    maturity = option.maturity
    travel = below = above = jnp.zeros(())
    if option.barrier is not None or not is_european(option):
        travel = jnp.abs(carry(market, maturity))
    if market.dividends is not None:
        paid = jnp.sum(jnp.where(market.dividends.times <= maturity, market.dividends.amounts, 0.0))
        travel = travel + jnp.log1p(paid / option.strike)
    if not is_european(option):
        # Near expiry the exercise boundary starts from rK/q, which may lie far from the strike.
        rate, dividend = accrued(market.rate, maturity), accrued(market.dividend_yield, maturity)
        start = jnp.where(rate * dividend > 0, jnp.log(jnp.abs(rate / dividend)), 0.0)
        start = jnp.nan_to_num(start * jnp.exp(-((start / 3) ** 8)))
        below, above = jnp.minimum(start, 0.0), jnp.maximum(start, 0.0)
    for barrier in barrier_levels(option):
        if barrier is not None:
            below, above = jnp.minimum(below, barrier), jnp.maximum(above, barrier)
    margin = scales.extent + travel + (2.0 if callable(option.payoff) else 0.0)
    return below - margin, above + margin, travel


def _spot_nodes(option: Option, market: Market, scales: Scales, level: Level) -> tuple[jax.Array, Numbers]:
    left, right, travel = domain(option, market, scales)
    cells = level.spot_units * level.spot_split
    gathering = 0.5 if option.barrier is not None else 1.2 if is_european(option) else 0.6
    width = 10 * (right - left) if level.uniform else jnp.sqrt((gathering * scales.core) ** 2 + travel**2 / 16)
    if option.barrier is None and not is_one_touch(option):
        # An exercise boundary lies on the in-the-money side of the strike.
        side = 0.0 if is_european(option) or callable(option.payoff) else lax.stop_gradient(sign(option))
        centre, fractions = side * scales.core, np.arange(cells + 1) / cells
        first, last = _arcsinh((jnp.stack([left, right]) - centre) / width)
        x = centre + width * _sinh(first + (last - first) * fractions)
        return (left + (right - left) * fractions if level.uniform else x), np.ones(cells + 1, bool)

    lower, upper = barrier_levels(option)
    levels = [barrier for barrier in (lower, upper) if barrier is not None]
    near = width if level.uniform else 0.3 * scales.core
    if len(levels) == 2 and not level.uniform:
        near = jnp.minimum(near, lax.stop_gradient(levels[1] - levels[0]) / 8)
    near = jnp.maximum(near, 3e3 * jnp.finfo(width.dtype).eps)
    density = _Density(lax.stop_gradient(jnp.stack([0.0, *levels])), jnp.stack([width] + [near] * len(levels)))
    # A discrete barrier sits midway between two nodes on every level, and a continuous one on a node.
    discrete = monitoring_times(option) is not None
    position = (np.arange(cells) + 0.5 if discrete else np.arange(cells + 1.0)) / level.spot_split
    inside = discrete or knocks_in(option)
    if inside:
        knots = jnp.stack([left, *levels, right])
    else:
        knots = jnp.stack([left if lower is None else lower, right if upper is None else upper])
    x, units = _through_knots(density, knots, position, level.spot_units)
    alive = jnp.ones(x.size, bool)
    if lower is not None:
        alive &= position > units[1 if inside else 0]
    if upper is not None:
        alive &= position < units[-2 if inside else -1]
    return (_with_node_at_strike(x, alive) if is_one_touch(option) else x), alive


class _Density(NamedTuple):
    """A coordinate that is equally spaced where nodes gather around each of `centres`."""

    centres: jax.Array
    widths: jax.Array

    def coordinate(self, x: jax.Array) -> jax.Array:
        return jnp.sum(_arcsinh((x[:, None] - self.centres) / self.widths), axis=1)

    def invert(self, target: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
        def narrow(count: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            x, low, high = state
            excess = self.coordinate(x) - target
            low, high = jnp.where(excess < 0, x, low), jnp.where(excess < 0, high, x)
            newton = x - excess / jnp.sum(lax.rsqrt((x[:, None] - self.centres) ** 2 + self.widths**2), axis=1)
            trusted = (count >= 10) & (newton >= low) & (newton <= high)
            return jnp.where(trusted, newton, (low + high) / 2), low, high

        low, high = jnp.full_like(target, left), jnp.full_like(target, right)
        pad = (right - left) / 100
        return lax.fori_loop(0, 28, narrow, ((low + high) / 2, low - pad, high + pad))[0]


def _through_knots(
    density: _Density, knots: jax.Array, position: np.ndarray, total: int
) -> tuple[jax.Array, jax.Array]:
    """Nodes at `position` out of `total` units, with each knot on a whole unit; and those units."""
    frozen = lax.stop_gradient(knots)
    coordinate = density.coordinate(frozen)
    slope = (coordinate[-1] - coordinate[0]) / total
    if knots.size == 2:
        units, target = jnp.array([0.0, total]), coordinate[0] + slope * position
    else:
        first = jnp.clip(jnp.round((coordinate[1] - coordinate[0]) / slope), 1, total - knots.size + 2)
        last = first
        if knots.size == 4:
            last = jnp.clip(first + jnp.round((coordinate[2] - coordinate[1]) / slope), first + 1, total - 1)
            slope = (coordinate[2] - coordinate[1]) / (last - first)
        units = jnp.stack([0.0, *[first, last][: knots.size - 2], total])
        # A kink in the spacing at a barrier would cost an order, so absorb the rounding further out.
        target = coordinate[1] + slope * (position - first)
        before, beyond = (jnp.maximum(1 - position / first, 0), jnp.maximum(position - last, 0) / (total - last))
        target += (coordinate[0] - coordinate[1] + slope * first) * before**2
        target += (coordinate[-1] - coordinate[-2] - slope * (total - last)) * beyond**2
    x = density.invert(target, frozen[0], frozen[-1])
    for knot, unit in zip(frozen, units, strict=True):
        x = jnp.where(position == unit, knot, x)
    # Zero in value: it makes the nodes follow a barrier when that is differentiated.
    motion = knots - frozen
    along = jnp.clip((x[:, None] - frozen[:-1]) / jnp.diff(frozen), 0, 1)
    return x + motion[0] + jnp.sum(jnp.diff(motion) * along**2 * (3 - 2 * along), axis=1), units


def _with_node_at_strike(x: jax.Array, alive: jax.Array) -> jax.Array:
    """Slide the nodes near x = 0 so that one lies on it. Edges and barriers stay where they are."""
    index = jnp.arange(x.size)
    nearest = jnp.argmin(jnp.abs(x))
    held = (alive != jnp.roll(alive, 1)) | (alive != jnp.roll(alive, -1)) | (index == 0) | (index == x.size - 1)
    room = jnp.min(jnp.where(held, jnp.abs(index - nearest), x.size))
    taper = jnp.maximum(1 - jnp.abs(index - nearest) / jnp.maximum(room, 1), 0.0) * (room > 0)
    slope = central_differences(x)
    return x - x[nearest] * taper * (slope / slope[nearest])

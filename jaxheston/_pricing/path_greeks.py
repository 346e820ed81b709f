"""Greeks by simulation, each with its error.

First derivatives come from one adjoint of each batch. Second ones are differences of those on the same paths. A check
with other steps, smoothing and bumps shows the bias.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxheston._descriptions.fields import map_fields
from jaxheston._descriptions.markets import Markets
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.task import Job, Results, Solve, described, read_price
from jaxheston._methods.mc.bumps import deviation_after, spot_bumps
from jaxheston._methods.mc.control_variate import Moments, by_repeat, error_of
from jaxheston._methods.mc.monte_carlo import MonteCarlo, Simulated
from jaxheston._methods.mc.noise import Draw
from jaxheston._models.assets import assets_of
from jaxheston._models.layout import first_variance, layout_of
from jaxheston._numerics.platforms import when
from jaxheston._pricing.shifts import VOLATILITY, Shifts, has_volatility_shift

ERROR = "error of "  # before a result's name

_VOLATILITY_BUMP = 0.1  # as a share of it
_BUMPS_AT_ONCE = 8  # they share the work on the factors
_SIDES = np.array([-1.0, 1.0])


class _Differentiation:
    """Of one price. Results have an axis for the repeats first."""

    def __init__(self, solve: Solve) -> None:
        self._inputs = map_fields(lambda field: field.value if field.is_list else field.value.reshape(()), solve.inputs)
        self._method = cast(MonteCarlo, solve.method)
        self._described = described(self._inputs)
        self._simulation = self._method._simulation(*self._described).trained(*self._described)
        self._none, self._unravel = ravel_pytree(Shifts.none(self._inputs))
        self._assets = assets_of(*self._inputs[1:])

    def _holding(self, shifts: Shifts, is_check: jax.Array, draw: Draw) -> tuple[jax.Array, Moments]:
        moments = self._simulation.checking(is_check).moments(*described(shifts.applied(self._inputs)), draw)
        return moments.mean, moments

    def _settled(self, shifts: jax.Array, holding: jax.Array, slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
        """From the value of holding on and its slopes, to the price and its slopes. Today's decisions take the mean."""

        def price(moved: jax.Array, change: jax.Array, slopes: jax.Array) -> jax.Array:
            solved = Simulated((holding.mean() + change + jnp.sum(slopes * (moved - shifts)))[None])
            return read_price(solved, self._unravel(moved).applied(self._inputs), self._method)

        def of_repeat(own: jax.Array, slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
            is_known = jnp.isfinite(slopes)
            found = jax.value_and_grad(price, (0, 1))(shifts, jnp.zeros(()), jnp.where(is_known, slopes, 0.0))
            value, (by_shifts, by_holding) = found
            return value + by_holding * (own - holding.mean()), jnp.where(is_known, by_shifts, jnp.nan)

        return jax.vmap(of_repeat)(holding, slopes)

    def _volatility_bumps(self) -> tuple[jax.Array, jax.Array] | None:
        """The shifts to a lower and a higher volatility, and their size. None if there is no vanna to give."""
        model, none, maturity = self._inputs.model, self._unravel(self._none), self._described[0].maturity
        if isinstance(self._inputs.market, Markets):
            return None
        if layout_of(model).has_variance:
            volatility = jnp.sqrt(first_variance(model))
            bump = _VOLATILITY_BUMP * jnp.maximum(volatility, 0.02)
            both = [
                none._replace(variances=none.variances + side * bump * (2 * volatility + side * bump))
                for side in _SIDES
            ]
        elif has_volatility_shift(model):
            bump = _VOLATILITY_BUMP * deviation_after(maturity, self._assets[0]) / jnp.sqrt(maturity) + 1e-4
            both = [none._replace(assets=[none.assets[0].at[VOLATILITY].set(side * bump)]) for side in _SIDES]
        else:
            return None
        return jnp.stack([ravel_pytree(own)[0] for own in both]), bump

    def _first(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Prices and slopes at these shifts. The second is the check, and any later take a quarter of the paths."""
        count = self._simulation.batches.many
        quotas = np.array([count, count] + [-(-count // 4)] * (len(points) - 2))

        def of_batch(draw: Draw) -> tuple[jax.Array, Moments]:
            def at_point(point: tuple[jax.Array, ...]) -> tuple[jax.Array, Moments]:
                shifts, is_check, quota = point
                slopes = jax.grad(lambda own: self._holding(self._unravel(own), is_check, draw), has_aux=True)
                skipped = 0 * shifts, Moments(*jnp.zeros(4))
                found = when(draw.number < quota, lambda _: slopes(shifts), skipped, rarely=True)
                return jax.tree.map(lambda own: own * (count / quota), found)

            return lax.map(at_point, (points, np.arange(len(points)) == 1, quotas))

        slopes, moments = self._simulation.over_batches(of_batch)
        return jax.vmap(self._settled, (0, 1, 1), 1)(points, by_repeat(moments), slopes.mean(axis=1))

    def _gammas(self) -> jax.Array:
        """Shaped (repeats, 2, assets, assets), with the check second."""
        none, count = self._unravel(self._none), len(self._assets)
        bumps = spot_bumps(*self._described) * jnp.stack([asset.market.spot for asset in self._assets])
        bumps = jnp.stack([bumps, bumps * self._simulation.checking(True).blur])
        moves = (bumps[:, None, :, None] * (_SIDES[:, None, None] * np.eye(count))[None]).reshape(2, -1, count)

        def of_batch(draw: Draw) -> tuple[jax.Array, Moments]:
            def of_run(run: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, Moments]:
                deltas = jax.grad(lambda own: self._holding(none._replace(spots=own), run[1], draw), has_aux=True)
                at_once = max(size for size in range(2, _BUMPS_AT_ONCE + 1) if 2 * count % size == 0)
                return lax.map(deltas, run[0], batch_size=at_once)

            return lax.map(of_run, (moves, np.array([False, True])))

        def settled(move: jax.Array, holding: jax.Array, deltas: jax.Array) -> jax.Array:
            as_shifts = jax.vmap(lambda spots: ravel_pytree(none._replace(spots=spots))[0])
            slopes = self._settled(as_shifts(move[None])[0], holding, as_shifts(deltas))[1]
            return jax.vmap(self._unravel)(slopes).spots

        deltas, moments = self._simulation.over_batches(of_batch)
        deltas = jax.vmap(jax.vmap(settled, (0, 1, 1), 1), (0, 1, 1), 1)(moves, by_repeat(moments), deltas.mean(axis=1))
        down, up = jnp.split(deltas, 2, axis=2)
        gammas = (up - down) / (2 * bumps[None, :, :, None])
        return jnp.where(self._inputs.contract.maturity > 0, (gammas + gammas.mT) / 2, 0.0)

    def results(self) -> Results:
        bumped = self._volatility_bumps()
        points = jnp.concatenate([jnp.stack([self._none] * 2), *(bumped or ())[:1]])
        (prices, slopes), gammas = self._first(points), self._gammas()

        def greeks_at(at: int) -> Results:
            def of_repeat(price: jax.Array, slopes: jax.Array, gamma: jax.Array) -> Results:
                inputs: Inputs = self._unravel(points[at]).applied(self._inputs)
                return self._unravel(slopes).as_greeks(price, gamma, inputs)

            return jax.vmap(of_repeat)(prices[:, at], slopes[:, at], gammas[:, at % 2])

        found = greeks_at(0)
        biases = jax.tree.map(self._simulation.bias, found, greeks_at(1))
        if bumped is not None:
            lower, higher = greeks_at(2), greeks_at(3)
            if layout_of(self._inputs.model).has_variance:  # a volatility below zero has its vega negated
                lower["vega"] *= jnp.sign(jnp.sqrt(first_variance(self._inputs.model)) - bumped[1])
            for name, of in (("vanna", "delta"), ("volga", "vega")):
                found[name], biases[name] = (higher[of] - lower[of]) / (2 * bumped[1]), jnp.zeros_like(found[of])
        errors = {ERROR + name: error_of(own, biases[name]) for name, own in found.items()}
        return {name: own.mean(axis=0) for name, own in found.items()} | errors


def _task(solve: Solve) -> tuple[Results, None]:
    return _Differentiation(solve).results(), None


PATH_GREEKS = Job((_task,), interpolates=False, alone=True)

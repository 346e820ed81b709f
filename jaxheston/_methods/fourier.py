"""European prices by Fourier inversion of the characteristic function."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market, carry, discount
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import check_count, is_traced
from jaxheston._methods.method import Estimate, Feature, Hints, Method
from jaxheston._models.interface import FactorModel, current, defines
from jaxheston._models.jumps import Jumps
from jaxheston._models.layout import first_variance, with_first_variance
from jaxheston._models.series import cosine_and_sine
from jaxheston._numerics.dense import times
from jaxheston._numerics.precision import with_complex_numbers
from jaxheston._numerics.promotion import with_default_promotion

Arrays = tuple[jax.Array, ...]

_ANGLE = 0.35  # of the contour; beyond π/4 the Gaussian part of the integrand grows
_MAX_NODES = 8192
_NODES_FOR_JUMPS = 4  # times as many: jumps make the integrand oscillate, and may keep the contour from bending
_JUMP_GROWTH = 2.0  # the most that jumps may add to the log of the integrand on a bent contour


class _Integrand(NamedTuple):
    tables: Arrays  # a term's log is these, times 1, the first variance and k. Imaginary parts follow the real ones
    deviation: jax.Array
    decay: tuple[jax.Array, jax.Array]  # the k that the tail leans to, at no variance and per unit of it


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Fourier(Method):
    """The semi-analytic price of a European call, put or digital.

    With k = log(F/K) and φ the characteristic function of log(S/F), Lewis's formula is

        call = D·[F − √(FK)/π · Re ∫₀^∞ e^{iuk} φ(u − i/2) / (u² + ¼) du].

    The path of integration is a hyperbola bent toward the side where the integrand decays
    rather than oscillates, and the trapezoidal rule on its `nodes` points converges geometrically.
    A model with jumps gets four times as many.
    """

    nodes: int = 160
    _rough: bool = dataclasses.field(default=False, repr=False)  # whether an approximate exponent will do

    _supports = frozenset({Feature.DIGITAL, Feature.JUMPS, Feature.PIECEWISE, Feature.FACTORS})

    def __post_init__(self) -> None:
        check_count("Fourier.nodes", self.nodes, 16, _MAX_NODES)

    def _check(self, rules: Rules, model: FactorModel, market: Market) -> None:
        super()._check(rules, model, market)
        if not defines(model, "characteristic_exponent"):
            raise ValueError(
                f"Fourier cannot price {type(model).__name__}, which has no exponent for its own equation: it needs a "
                "characteristic_exponent. Use method=ADI()."
            )
        for name in () if self._rough else model._inexact_unless_zero():
            if not is_traced(value := getattr(model, name)) and np.any(value):
                raise ValueError(
                    f"Fourier has no exact price under {type(model).__name__} unless {name} is 0. Use method=ADI()."
                )

    def _hints(self, rules: Rules, model: FactorModel, market: Market) -> Hints:
        return Hints(tile=(2, 256, 16), nodes=8 * self.nodes * _NODES_FOR_JUMPS)

    def _solve(self, rules: Rules, model: FactorModel, market: Market) -> _Integrand:
        return with_complex_numbers(functools.partial(self._integrand, rules.is_call_or_put), model, rules.maturity)

    def _integrand(self, is_call_or_put: bool, model: FactorModel, maturity: jax.Array) -> _Integrand:
        jumps = model.jumps()
        frozen, horizon = lax.stop_gradient((model, maturity))
        least = jnp.min(first_variance(frozen))
        lowest = with_first_variance(frozen, least + np.arange(2.0))
        deviation = jnp.sqrt(jnp.min(current(lowest, "spread")(horizon).mean_variance) * horizon + 1e-16)
        decay = jnp.broadcast_to(lowest.characteristic_decay(horizon), 2)
        limit = jnp.minimum(12 / deviation + 36 / decay[0].real, 1e12)
        lean = decay[1].imag - decay[0].imag
        centre = decay[0].imag - lean * least
        if jumps is None:
            u, du = _contours(limit, self.nodes, np.array([_ANGLE, -_ANGLE]))
            constant, slope = model.characteristic_exponent(u - 0.5j, maturity)
        else:
            u, du = _contours(limit, self.nodes * _NODES_FOR_JUMPS, _safe_angles(frozen.jumps(), horizon, limit))
            constant, slope = model.characteristic_exponent(u - 0.5j, maturity)
            drift = jumps.compensation * maturity
            constant += jumps.intensity * maturity * (jumps.transform(u - 0.5j) - 1) + (1j * u + 0.5) * drift
            centre -= lax.stop_gradient(drift)
        weight = du / (u * u + 0.25) / jnp.pi
        for name in () if self._rough else model._inexact_unless_zero():
            weight = weight * jnp.where(getattr(model, name) == 0, 1.0, jnp.nan)
        if not is_call_or_put:
            weight = weight * (0.5 - 1j * u)
        tables = constant + jnp.log(weight), slope, 1j * u + 0.5
        side_by_side = tuple(jnp.concatenate([table.real, table.imag], axis=-1) for table in tables)
        return _Integrand(side_by_side, deviation, (centre, lean))

    def _read(self, solved: _Integrand, rules: Rules, model: FactorModel, market: Market) -> jax.Array:
        k = jnp.log(market.spot / rules.centre) + carry(market, rules.maturity)
        variance = jnp.broadcast_to(first_variance(model), k.shape)
        # The tail sets the side, except far from the money, where the Gaussian part ends first.
        jumps = model.jumps()
        shifted = k if jumps is None else k + jumps.compensation * rules.maturity
        upward = jnp.where(
            jnp.abs(shifted) > 6 * solved.deviation, shifted > 0, k > solved.decay[0] + solved.decay[1] * variance
        )
        side = jnp.stack([upward, ~upward], axis=1).astype(k.dtype)
        factors = (side, side * variance[:, None], side * k[:, None])
        return discount(market, rules.maturity) * _assemble(rules, k, _integral(factors, solved.tables))

    def _errors(self, solved: _Integrand, rules: Rules, model: FactorModel, market: Market) -> Estimate:
        check = dataclasses.replace(self, nodes=min(2 * self.nodes, _MAX_NODES) - 1)._solve(rules, model, market)

        def error(rules: Rules, model: FactorModel, market: Market) -> dict[str, jax.Array]:
            price, finer = (self._read(integrand, rules, model, market) for integrand in (solved, check))
            size = rules.centre + market.spot if rules.is_call_or_put else rules.size
            return {"error": 2 * jnp.abs(price - finer) + 16 * jnp.finfo(price.dtype).eps * size}

        return error

    def _refined(self, rules: Rules, model: FactorModel, market: Market) -> "Fourier | None":
        return Fourier(nodes=2 * self.nodes) if 2 * self.nodes <= _MAX_NODES else None


def _contours(limit: jax.Array, nodes: int, angles: Numbers) -> tuple[jax.Array, jax.Array]:
    """Midpoint nodes and weights out to |u| ≈ `limit`, with a row for each angle."""
    width = 0.5  # keeps the poles at ±i/2 outside the strip on which convergence depends
    step = jnp.arcsinh(limit / width) / nodes
    growth = jnp.exp((np.arange(nodes) + 0.5) * step) / 2
    xp = np if isinstance(angles, np.ndarray) else jnp
    cosine, sine = xp.cos(angles)[:, None], 1j * xp.sin(angles)[:, None]
    sinh, cosh = growth - 0.25 / growth, growth + 0.25 / growth
    return width * (cosine * sinh + sine * (cosh - 1)), width * step * (cosine * cosh + sine * sinh)


def _safe_angles(jumps: Jumps | None, maturity: jax.Array, limit: jax.Array) -> jax.Array:
    """The steepest bends, up and down, along which the jumps' factor stays small. Jumps of one size allow few."""
    assert jumps is not None
    candidates = _ANGLE * np.outer([1, -1], 0.5 ** np.arange(7))
    u = _contours(limit, 32, candidates.ravel())[0]
    growth = (jumps.intensity * maturity + 1e-30) * (jnp.abs(jumps.transform(u - 0.5j)) - 1)
    safe = jnp.all(growth < _JUMP_GROWTH, axis=1).reshape(candidates.shape)
    return np.array([1, -1]) * jnp.max(safe * np.abs(candidates), axis=1)


def _terms(factors: Arrays, tables: Arrays) -> tuple[jax.Array, jax.Array]:
    """Sizes and phases, up to the first negligible term. Further out, a bent path may grow again."""
    # As a product, this keeps XLA from computing the shared tables again for every price.
    left, right = jnp.concatenate(factors, axis=1), jnp.concatenate(tables)
    size, phase = jnp.split(times(left, right), 2, axis=-1)
    index = jnp.arange(size.shape[-1])
    end = jnp.min(jnp.where(size < -42, index, index.size), axis=-1, keepdims=True)
    return jnp.exp(jnp.where(index < end, size, -jnp.inf)), phase


@jax.custom_jvp
def _integral(factors: Arrays, tables: Arrays) -> jax.Array:
    """For each price, the real part of exp(Σ factor @ table), summed over the nodes."""
    size, phase = _terms(factors, tables)
    return jnp.sum(size * cosine_and_sine(phase)[0], axis=-1)


@functools.partial(_integral.defjvp, symbolic_zeros=True)
@with_default_promotion
def _integral_tangent(primals: tuple[Arrays, Arrays], tangents: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
    """Sum over the nodes first, so that no tangent has an entry for every price and node."""
    size, phase = _terms(*primals)
    cosine, sine = (size * part for part in cosine_and_sine(phase))
    conjugates = jnp.concatenate([cosine, -sine], axis=-1)
    pairs = (*zip(primals[0], tangents[1], strict=True), *zip(tangents[0], primals[1], strict=True))
    changes = (
        factor.T * times(table, conjugates.T)
        for factor, table in pairs
        if not isinstance(factor, SymbolicZero) and not isinstance(table, SymbolicZero)
    )
    return jnp.sum(cosine, axis=-1), jnp.sum(functools.reduce(jnp.add, changes), axis=0)


def _assemble(rules: Rules, k: jax.Array, integral: jax.Array) -> jax.Array:
    """The undiscounted price. `integral` is E[min(S, K)]/K, or P(S > K) for a digital."""
    call = rules.side > 0
    if not rules.is_call_or_put:
        above = jnp.clip(integral, 0.0, 1.0)
        return rules.size * jnp.where(call, above, 1 - above)
    moneyness = jnp.exp(k)
    capped = jnp.minimum(integral, jnp.minimum(moneyness, 1.0))
    return rules.centre * (jnp.where(call, moneyness, 1.0) - capped)

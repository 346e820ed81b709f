"""European prices by Fourier inversion of the characteristic function."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxheston._descriptions.contract import Digital, Option, sign
from jaxheston._descriptions.market import Market, carry, discount
from jaxheston._descriptions.validation import check_count
from jaxheston._methods.dense import times
from jaxheston._methods.method import Feature, Method, Reader
from jaxheston._methods.promotion import with_default_promotion
from jaxheston._models.heston import Heston, mean_decay, mean_variance

Arrays = tuple[jax.Array, ...]

_ANGLE = 0.35  # of the contour; beyond π/4 the Gaussian part of the integrand grows
_MAX_NODES = 8192


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Fourier(Method):
    """The semi-analytic price of a European call, put or digital.

    With k = log(F/K) and φ the characteristic function of log(S/F), Lewis's formula is

        call = D·[F − √(FK)/π · Re ∫₀^∞ e^{iuk} φ(u − i/2) / (u² + ¼) du].

    The path of integration is a hyperbola bent toward the side where the integrand decays
    rather than oscillates, and the trapezoidal rule on its `nodes` points converges geometrically.
    """

    nodes: int = 160

    _supports = frozenset({Feature.DIGITAL})

    def __post_init__(self) -> None:
        check_count("Fourier.nodes", self.nodes, 16, _MAX_NODES)

    def _can_fail(self) -> bool:
        return False

    def _solve(self, option: Option, model: Heston, market: Market) -> Reader:
        maturity = option.maturity
        frozen, horizon = lax.stop_gradient((model, maturity))
        deviation = jnp.sqrt(mean_variance(frozen, horizon) * horizon + 1e-16)
        # For large u, log φ ≈ −u·reach·(√(1 − ρ²) + iρ).
        reach = (frozen.v0 + frozen.kappa * frozen.theta * horizon + 1e-16) / (frozen.sigma + 1e-8)
        limit = jnp.max(12 / deviation + 36 / (reach * jnp.sqrt(1 - frozen.rho**2 + 1e-4)))
        u, du = _contours(jnp.minimum(limit, 1e12), self.nodes)
        constant, slope = characteristic_exponent(u, model, maturity)
        weight = du / (u * u + 0.25) / jnp.pi
        if option.payoff is not None:
            weight = weight * (0.5 - 1j * u)
        tables = (constant + jnp.log(weight), slope, 1j * u + 0.5)

        def read(spot: jax.Array, v0: jax.Array) -> jax.Array:
            k = jnp.log(spot / option.strike) + carry(market, maturity)
            # The tail sets the side, except far from the money, where the Gaussian part ends first.
            upward = jnp.where(jnp.abs(k) > 6 * deviation, k > 0, k > frozen.rho * reach)
            side = jnp.stack([upward, ~upward], axis=1).astype(k.dtype)
            factors = (side, side * v0[:, None], side * k[:, None])
            return discount(market, maturity) * _assemble(option, k, _integral(factors, tables))

        return read

    def _estimate(self, option: Option, model: Heston, market: Market) -> tuple[jax.Array, jax.Array]:
        price, finer = (
            method._solve(option, model, market)(market.spot, model.v0)
            for method in (self, Fourier(nodes=min(2 * self.nodes, _MAX_NODES) - 1))
        )
        size = option.payoff.cash if isinstance(option.payoff, Digital) else option.strike + market.spot
        return price, 2 * jnp.abs(price - finer) + 16 * jnp.finfo(price.dtype).eps * size

    def _refined(self, option: Option, market: Market) -> "Fourier | None":
        return Fourier(nodes=2 * self.nodes) if 2 * self.nodes <= _MAX_NODES else None


def _contours(limit: jax.Array, nodes: int) -> tuple[jax.Array, jax.Array]:
    """Midpoint nodes and weights out to |u| ≈ `limit`: row 0 bends up, and row 1 down."""
    width = 0.5  # keeps the poles at ±i/2 outside the strip on which convergence depends
    step = jnp.arcsinh(limit / width) / nodes
    along = (jnp.arange(nodes) + 0.5) * step
    cosine, sine = math.cos(_ANGLE), 1j * math.sin(_ANGLE) * jnp.array([[1.0], [-1.0]])
    sinh, cosh = jnp.sinh(along), jnp.cosh(along)
    return width * (cosine * sinh + sine * (cosh - 1)), width * step * (cosine * cosh + sine * sinh)


def characteristic_exponent(u: jax.Array, model: Heston, maturity: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A and B in φ(u − i/2) = exp(A + B·v0).

    The form with e^(−dτ) stays off the logarithm's branch cut, and σ² is cancelled by hand.
    """
    # With κ = σ = 0 the square root below would have an infinite derivative.
    floor = 1e-9 if u.dtype == jnp.complex128 else 1e-4
    kappa = model.kappa + lax.stop_gradient(jnp.maximum(floor - model.kappa, 0.0))
    sigma, rho = model.sigma, model.rho
    q = u * u + 0.25
    level = kappa - rho * sigma / 2
    beta = level - 1j * rho * sigma * u
    d = jnp.sqrt(level * (level - 2j * rho * sigma * u) + sigma**2 * ((1 - rho**2) * u * u + 0.25))
    root = -q * _reciprocal(beta + d)
    span = maturity * _mean_decay(d * maturity)
    x = sigma**2 * root * span / 2
    return kappa * model.theta * root * (maturity - span * _log1p_ratio(x)), -q * span * _reciprocal(2 + 2 * x)


def _pointwise(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """Find the slope once, so that each tangent costs a product rather than several complex divisions."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    @with_default_promotion
    def tangent(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, slope = jax.jvp(function, primals, (jnp.ones_like(*primals),))
        return value, slope * tangents[0]

    return wrapped


_reciprocal, _mean_decay = _pointwise(lambda x: 1 / x), _pointwise(mean_decay)


@_pointwise
def _log1p_ratio(x: jax.Array) -> jax.Array:
    """log(1 + x)/x. The series avoids 0/0 at σ = 0."""
    small = x.real**2 + x.imag**2 < 1e-6
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * 0.2))), jnp.log1p(safe)) / safe


def _terms(factors: Arrays, tables: Arrays) -> tuple[jax.Array, jax.Array]:
    """Sizes and phases, up to the first negligible term. Further out, a bent path may grow again."""
    # As a product, this keeps XLA from computing the shared tables again for every price.
    left, right = jnp.concatenate(factors, axis=1), jnp.concatenate(tables)
    exponent, index = times(left, right), jnp.arange(right.shape[-1])
    end = jnp.min(jnp.where(exponent.real < -42, index, index.size), axis=-1, keepdims=True)
    return jnp.exp(jnp.where(index < end, exponent.real, -jnp.inf)), exponent.imag


@jax.custom_jvp
def _integral(factors: Arrays, tables: Arrays) -> jax.Array:
    """For each price, the real part of exp(Σ factor @ table), summed over the nodes."""
    size, phase = _terms(factors, tables)
    return jnp.sum(size * jnp.cos(phase), axis=-1)


@functools.partial(_integral.defjvp, symbolic_zeros=True)
@with_default_promotion
def _integral_tangent(primals: tuple[Arrays, Arrays], tangents: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
    """Sum over the nodes first, so that no tangent has an entry for every price and node."""
    size, phase = _terms(*primals)
    terms = lax.complex(size * jnp.cos(phase), size * jnp.sin(phase))
    pairs = (*zip(primals[0], tangents[1], strict=True), *zip(tangents[0], primals[1], strict=True))
    changes = (
        factor.T * times(table, terms.T).real
        for factor, table in pairs
        if not isinstance(factor, SymbolicZero) and not isinstance(table, SymbolicZero)
    )
    return jnp.sum(terms.real, axis=-1), jnp.sum(functools.reduce(jnp.add, changes), axis=0)


def _assemble(option: Option, k: jax.Array, integral: jax.Array) -> jax.Array:
    """The undiscounted price. `integral` is E[min(S, K)]/K, or P(S > K) for a digital."""
    call = sign(option) > 0
    if isinstance(option.payoff, Digital):
        above = jnp.clip(integral, 0.0, 1.0)
        return option.payoff.cash * jnp.where(call, above, 1 - above)
    moneyness = jnp.exp(k)
    capped = jnp.minimum(integral, jnp.minimum(moneyness, 1.0))
    return option.strike * (jnp.where(call, moneyness, 1.0) - capped)

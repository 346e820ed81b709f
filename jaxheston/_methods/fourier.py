"""European prices by Fourier inversion of the characteristic function."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._descriptions.contract import Digital, Option, sign
from jaxheston._descriptions.market import Market, carry, discount
from jaxheston._descriptions.model import Heston, mean_decay, mean_variance
from jaxheston._descriptions.validation import check_count
from jaxheston._methods.method import Feature, Method, Reader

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
        constant = constant + jnp.log(weight)

        def read(spot: jax.Array, v0: jax.Array) -> jax.Array:
            k = jnp.log(spot / option.strike) + carry(market, maturity)
            # The tail sets the side, except far from the money, where the Gaussian part ends first.
            upward = jnp.where(jnp.abs(k) > 6 * deviation, k > 0, k > frozen.rho * reach)
            side = jnp.stack([upward, ~upward], axis=1).astype(u.dtype)

            def on_side(pair: jax.Array) -> jax.Array:
                # As a product, this keeps XLA from computing the shared part again for every price.
                return jnp.matmul(side, pair, precision=lax.Precision.HIGHEST)

            exponent = on_side(constant) + on_side(slope) * v0[:, None] + on_side(1j * u + 0.5) * k[:, None]
            return discount(market, maturity) * _assemble(
                option, k, _sum_until_negligible(exponent.real, exponent.imag)
            )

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
    root = -q / (beta + d)
    span = maturity * mean_decay(d * maturity)
    x = sigma**2 * root * span / 2
    return kappa * model.theta * root * (maturity - span * _log1p_ratio(x)), -q * span / (2 * (1 + x))


def _log1p_ratio(x: jax.Array) -> jax.Array:
    """log(1 + x)/x. The series avoids 0/0 at σ = 0."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))), jnp.log1p(safe) / safe)


def _sum_until_negligible(log_size: jax.Array, phase: jax.Array) -> jax.Array:
    """The real part of the sum, up to the first negligible term. Further out, a bent path may grow again."""
    index = jnp.arange(phase.shape[-1])
    end = jnp.min(jnp.where(log_size < -42, index, index.size), axis=-1, keepdims=True)
    return jnp.sum(jnp.exp(jnp.where(index < end, log_size, -jnp.inf)) * jnp.cos(phase), axis=-1)


def _assemble(option: Option, k: jax.Array, integral: jax.Array) -> jax.Array:
    """The undiscounted price. `integral` is E[min(S, K)]/K, or P(S > K) for a digital."""
    call = sign(option) > 0
    if isinstance(option.payoff, Digital):
        above = jnp.clip(integral, 0.0, 1.0)
        return option.payoff.cash * jnp.where(call, above, 1 - above)
    moneyness = jnp.exp(k)
    capped = jnp.minimum(integral, jnp.minimum(moneyness, 1.0))
    return option.strike * (jnp.where(call, moneyness, 1.0) - capped)

"""The method of lines: discrete in time and variance, an ordinary differential equation in the spot."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston import pde
from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.validation import POSITIVE, check_count, require_one
from jaxheston._methods.fd.backward import Stepping
from jaxheston._methods.fd.events.barriers import impose
from jaxheston._methods.fd.events.frame import Frame, FramedStep
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.fd.grid.presets import Level, Sizes, baseline_sizes
from jaxheston._methods.fd.readout import Surface, interpolate
from jaxheston._methods.fd.solver import FiniteDifference
from jaxheston._methods.method import Evaluate, Feature, StateDerivatives
from jaxheston._methods.papers import riccati
from jaxheston._methods.papers.one_variance import edge_coefficients
from jaxheston._models.interface import FactorModel
from jaxheston._models.one_variance import Model
from jaxheston._numerics.interpolation import central_differences, per_time


class _Memory(NamedTuple):
    change: jax.Array  # of the values in the last step
    dt: jax.Array
    slope: jax.Array  # first and second derivatives in log-spot
    bend: jax.Array
    boundary: jax.Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class MethodOfLines(FiniteDifference):
    """Three-level time steps, line iteration over the variance, and a Riccati sweep along each line.

    The price, delta, gamma and free boundary all come from the sweep. Each step iterates until
    the values change by less than `tolerance` (per unit of strike), at most `max_iterations` times.

    Reference: C. Chiarella, B. Kang and G. H. Meyer, The evaluation of barrier option prices
    under stochastic volatility, 2010.
    """

    tolerance: float = 1e-9
    max_iterations: int = 2000

    _supports = frozenset({Feature.AMERICAN, Feature.BARRIER, Feature.DISCRETE})
    _variance_order = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one("MethodOfLines.tolerance", self.tolerance, POSITIVE)
        check_count("MethodOfLines.max_iterations", self.max_iterations, 1, 1_000_000)
        check_count("MethodOfLines.damping", self.damping, 1, 100)

    def _default_sizes(self, rules: Rules, model: FactorModel, market: Market, dates: int) -> Sizes:
        return baseline_sizes(Sizes(320, 48, 96), dates)

    def _has_two_boundaries(self, rules: Rules, model: FactorModel, market: Market) -> jax.Array:
        mesh = self._mesh(rules, model, market, self._levels(rules, model, market)[0])
        return jnp.any(Frame(rules, market, mesh).has_two_boundaries).astype(float)

    def _explain_failure(self, rules: Rules, evaluate: Evaluate) -> str:
        if np.nanmax(evaluate(MethodOfLines._has_two_boundaries)):
            return "MethodOfLines cannot price an option with two exercise boundaries. Use method=ADI()."
        return (
            f"MethodOfLines did not converge to {self.tolerance:g} in {self.max_iterations} iterations. "
            "Raise max_iterations or Grid.time, or use method=ADI()."
        )

    def _stepping(self, frame: Frame, model: Any, level: Level) -> Stepping:
        rules, mesh = frame.rules, frame.mesh
        terms = edge_coefficients(model, mesh.v)
        coupling, mixed = _variance_coupling(model, mesh)
        own = jnp.diagonal(coupling)
        coupling = coupling - jnp.diag(own)
        # The line v = 0 has no second derivative to solve for, so it gets a trace of diffusion.
        diffusion = jnp.maximum(terms.spot_diffusion, mesh.v[1] / 200)
        side = rules.side

        def turned(array: jax.Array) -> jax.Array:
            """Sweeps run in y = ±x, from out of the money toward exercise."""
            return jnp.where(side > 0, array, array[::-1])

        def on_line(array: jax.Array) -> jax.Array:
            """A node beyond a wall collapses onto it, so that the sweep ends there."""
            return turned(jnp.asarray(array)[jnp.clip(np.arange(mesh.x.size), *mesh.span)])

        def prepare(first: FramedStep) -> Callable[..., tuple[jax.Array, Any]]:
            dt, drift, damped = first.share * rules.maturity, first.drift, first.damped

            def advance(values: jax.Array, source: jax.Array, step: FramedStep, memory: Any) -> tuple[jax.Array, Any]:
                u = values[:, 0]
                ratio = jnp.where(damped, 0.0, per_time(dt, memory.dt))
                rate = (1 + 2 * ratio) / (1 + ratio) / jnp.where(dt > 0, dt, rules.maturity)
                history = rate * u + per_time(ratio**2 / (1 + ratio) * memory.change, dt)
                lines = riccati.transform(
                    side * on_line(mesh.x), (rate - own) / diffusion, side * (1 - drift / diffusion)
                )
                edges = on_line(impose(frame, values, step.closing)[:, 0])
                floor = on_line(frame.floor(step.closing)[:, 0])
                steepness = (floor > 0) * on_line(frame.spots(step.closing))[:, None] * step.closing.growth
                obstacle = (floor, steepness, side * steepness) if rules.stops_any_time else None
                open_end = on_line(frame.free)[-1, 0]

                def sweep(guess: jax.Array) -> riccati.Sweep:
                    p = -on_line(history + pde.Dense(coupling)(guess[0]) + pde.Dense(mixed)(guess[1]))
                    p = p / diffusion
                    linear = (lines.a, lines.b - side, -p[-1])
                    last = jax.tree.map(lambda a, b: jnp.where(open_end, a, b), linear, (1.0, 0.0, edges[-1]))
                    value, slope, bend, boundary = riccati.sweep(lines, p, edges[0], last, obstacle)
                    return riccati.Sweep(turned(value), side * turned(slope), turned(bend), side * boundary)

                guess = jnp.stack([u + ratio * memory.change, memory.slope])
                value, slope, bend, boundary = sweep(self._fixed_point(lambda z: jnp.stack(sweep(z)[:2]), guess))
                value = jnp.where(frame.has_two_boundaries, jnp.nan, value)
                stepped = value[:, None], _Memory(value - u, dt, slope, bend, boundary)
                return jax.tree.map(lambda new, old: jnp.where(dt > 0, new, old), stepped, (values, memory))

            return advance

        zero = jnp.zeros((mesh.x.size, mesh.v.size))
        return Stepping(pde.Stepper(prepare, _Memory(zero, jnp.zeros(()), zero, zero, zero[0])), "own")

    def _fixed_point(self, update: Callable[[jax.Array], jax.Array], guess: jax.Array) -> jax.Array:
        """Iterate on (values, slopes), with NaN for failure. Derivatives solve the linearised iteration."""
        tolerance = max(self.tolerance, 100 * float(jnp.finfo(guess.dtype).eps))

        def iterate(residual: Callable[[jax.Array], jax.Array], start: jax.Array, size: jax.Array) -> jax.Array:
            def improve(loop: tuple[jax.Array, jax.Array, int]) -> tuple[jax.Array, jax.Array, int]:
                excess = residual(loop[0])
                return loop[0] - excess, jnp.max(jnp.abs(excess[0]) / size), loop[2] + 1

            initial = (start, jnp.full((), jnp.inf, start.dtype), 0)
            result, change, _ = lax.while_loop(
                lambda loop: (loop[1] > tolerance) & (loop[2] < self.max_iterations), improve, initial
            )
            return jnp.where(change <= tolerance, result, jnp.nan)

        def linear(matvec: Callable[[jax.Array], jax.Array], rhs: jax.Array) -> jax.Array:
            return iterate(lambda z: matvec(z) - rhs, rhs, jnp.max(jnp.abs(rhs)) + 1e-30)

        return lax.custom_root(
            lambda z: z - update(z),
            guess,
            solve=lambda residual, start: iterate(residual, start, 1 + jnp.abs(start[0])),
            tangent_solve=lambda matvec, rhs: lax.custom_linear_solve(matvec, rhs, linear, linear),
        )

    def _surface(self, frame: Frame, state: pde.State) -> Surface:
        return Surface(frame.mesh, state.values, derivatives=(state.memory.slope[:, None], state.memory.bend[:, None]))

    def _interpolate(self, frame: Frame, model: FactorModel, surface: Surface, spot: jax.Array) -> jax.Array:
        """A Taylor polynomial around the spot itself, whose derivatives are those of the sweep."""
        here = lax.stop_gradient(spot)
        move = jnp.log(spot) - jnp.log(here)
        value, slope, bend = (
            interpolate(frame, model, field, here) for field in (surface.values, *surface.derivatives)
        )
        return value + move * (slope + move / 2 * bend)

    def _sharpened(
        self, solved: list[Surface], plain: StateDerivatives, rules: Rules, model: FactorModel, market: Market
    ) -> StateDerivatives:
        return plain

    def _exercise_region(self, frame: Frame, state: pde.State, step: FramedStep) -> jax.Array:
        rules, boundary = frame.rules, state.memory.boundary
        spot = rules.centre * jnp.exp(boundary - frame.offset(step.closing))
        # The sweep finds no boundary where exercise happens only at a barrier.
        region = super()._exercise_region(frame, state, step)
        facing_strike = (np.arange(2)[:, None] == 0) == (rules.side > 0)
        return jnp.where(facing_strike & jnp.isfinite(boundary), spot, region)


def _variance_coupling(model: Model, mesh: Mesh) -> tuple[jax.Array, jax.Array]:
    """Three-point matrices for the variance term and for the mixed term, which acts on the slopes."""
    v, terms = mesh.v, edge_coefficients(model, mesh.v)
    slope, bend = (
        jnp.diag(bands.lower[1:], -1) + jnp.diag(bands.upper[:-1], 1) - jnp.diag(bands.lower + bands.upper)
        for bands in pde.Tridiagonal.derivatives(v)
    )
    # Upwinding keeps the iteration convergent where convection dominates.
    upwind = lax.stop_gradient(jnp.abs(terms.variance_drift) * central_differences(v) / 2)
    diffusion = jnp.maximum(terms.variance_diffusion, upwind)
    slope = slope.at[0].add(-v[1] / 2 * bend[1])  # second order at v = 0 too
    return diffusion[:, None] * bend + terms.variance_drift[:, None] * slope, terms.mixed[:, None] * slope

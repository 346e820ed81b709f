"""The programs whose cost on an accelerator is counted. Each is a function and its arguments."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxheston as jh
from benchmarks.devices.compilers import planning_for
from jaxheston import pde
from jaxheston._calibration.optimisers import optax_loop

Program = tuple[Any, ...]

PARAMETERS = np.array([0.04, 1.5, 0.05, 0.5, -0.6])
MARKET = jh.Market(spot=100.0, rate=0.04, dividend_yield=0.01)
AMERICAN = jh.Option(kind="put", strike=100.0, maturity=1.0, exercise="american")
_DATES = [0.5, 1.0, 1.5, 2.0]
NOTE = jh.Autocallable(
    initial=100,
    times=_DATES,
    autocall=1.0,
    coupon=0.03,
    coupon_barrier=0.7,
    memory=True,
    knock_in=0.6,
    monitoring=_DATES,
)


def heston(parameters: Any) -> jh.Heston:
    return jh.Heston(**dict(zip(("v0", "kappa", "theta", "sigma", "rho"), parameters, strict=True)))


def _priced(contract: Any, *method: Any, by: Callable[..., Any] = jh.price) -> Callable[[jax.Array], Any]:
    return lambda parameters: by(contract, heston(parameters), MARKET, *method)


def price(contract: Any = AMERICAN, *method: Any) -> Program:
    return _priced(contract, *method), PARAMETERS


def greeks(contract: Any = AMERICAN, *method: Any) -> Program:
    return _priced(contract, *method, by=jh.greeks), PARAMETERS


def batch(count: int, *method: Any) -> Program:
    """American puts with a model each."""
    return _priced(AMERICAN, *method), np.tile(PARAMETERS[:, None], count)


def gradients(count: int) -> Program:
    return jax.vmap(jax.grad(_priced(AMERICAN))), np.tile(PARAMETERS, (count, 1))


def simulation(paths: int, steps: int | None = None) -> Program:
    return price(NOTE, jh.MonteCarlo(paths=paths, steps=steps))


def worst_of(assets: int, method: Any) -> Program:
    """The note on so many assets under Black-Scholes, as a function of their correlation."""
    models = {str(name): jh.BlackScholes(volatility=0.2) for name in range(assets)}
    market = jh.Markets(dict.fromkeys(models, jh.Market(spot=100.0)), rate=0.03)
    return lambda rho: jh.price(jh.WorstOf(NOTE), jh.Joint(models, rho), market, method), np.array(0.5)


def equation() -> Program:
    """Heston's American put through `pde.solve`."""

    def solved(rho: jax.Array) -> jax.Array:
        def terms(t: jax.Array, s: jax.Array, v: jax.Array) -> pde.Terms:
            return pde.Terms([v * s**2 / 2, v / 8], [0.04 * s, 0.06 - 1.5 * v], {(0, 1): rho * v * s / 2}, rate=0.04)

        spots, variances = (
            pde.sinh_nodes(0, 800, 120, centre=100, width=20),
            pde.sinh_nodes(0, 3, 24, centre=0, width=0.02),
        )
        payoff = jnp.maximum(100 - spots, 0)[:, None]
        axes, times = [pde.Axis(spots), pde.Axis(variances)], np.linspace(0, 1, 41)
        return pde.solve(terms, axes, payoff, times, conditions=[pde.Floor(payoff)]).at(100, 0.04)

    return solved, np.array(-0.6)


def richer_equation(is_nonlinear: bool = False, forward: bool = False) -> Program:
    """With jumps, regimes and an event."""

    def solved(level: jax.Array) -> jax.Array:
        def terms(t: jax.Array, x: jax.Array, regime: jax.Array, more: jax.Array | float = 0.0) -> pde.Terms:
            return pde.Terms([level * (1 + regime) + more], integral=lambda u: u[::-1] - u)

        equation = pde.Nonlinear(lambda t, u, *point: terms(t, *point, u.value**2 / 10)) if is_nonlinear else terms
        x, times, event = np.linspace(-4, 4, 120), np.linspace(0, 1, 41), pde.Event([0.33], lambda t, u: 1.5 * u)
        axes = [pde.Axis(x), pde.Chain([[-1, 1], [2, -2]])]
        return pde.solve(equation, axes, np.exp(-(x**2))[:, None], times, conditions=[event], forward=forward).at(0, 0)

    return solved, np.array(0.1)


def surface(maturities: int, parameters: np.ndarray = PARAMETERS) -> jh.Quotes:
    years, strikes = np.meshgrid(np.linspace(0.2, 2, maturities), np.linspace(80, 120, 9))
    options = jh.Option(kind="put", strike=strikes.ravel(), maturity=years.ravel())
    return jh.Quotes(option=options, market=MARKET, price=jh.price(options, heston(parameters), MARKET, jh.Fourier()))


class _Reached(Exception):
    """It carries the arguments of a call that was not made."""


def fit(platform: str, maturities: int, surfaces: int = 1) -> Program:
    """The very loop that `calibrate` runs on that platform, or for several surfaces `calibrate_many`."""
    name, static, quotes = ("advance", 1, surface(maturities))
    if surfaces > 1:
        name, static = "finish_many", 3

    def stop(*arguments: Any) -> None:
        raise _Reached(*arguments)

    loop = getattr(optax_loop, name)
    try:
        with planning_for(platform), mock.patch.object(optax_loop, name, stop):
            jh.calibrate_many([quotes] * surfaces) if surfaces > 1 else jh.calibrate(quotes)
    except _Reached as reached:
        arguments = reached.args
    return lambda *varying: loop(*arguments[:static], *varying), *arguments[static:]

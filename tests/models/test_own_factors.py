"""The grid follows a factor's own distribution, and the error estimate counts what its edges cut off."""

import dataclasses

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import jaxheston as jh
from tests.models.own_factors import Sabr, SabrInLevels, SchoebelZhu, SquareRoot, ThreeHalves, positive
from tests.models.test_factors import Bond
from tests.support import approx, cir_bond

MARKET = jh.Market(spot=100)
THREE_HALVES = {"v0": 0.06, "kappa": 22.84, "theta": 0.218, "sigma": 8.56, "rho": -0.5}


def call(strike, maturity):
    return jh.Option(kind="call", strike=strike, maturity=maturity)


def by_transform(characteristic, strike):
    """Lewis's formula, and no error to speak of."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    u, weights = 400 * ((nodes + 1) / 2) ** 2, 400 * weights * (nodes + 1) / 2
    terms = np.exp(1j * u * np.log(100 / strike)) * characteristic(u - 0.5j) / (u**2 + 0.25)
    return 100 - np.sqrt(100 * strike) / np.pi * weights @ terms.real, 1e-4


def three_halves(model, strike, maturity):
    """Carr and Sun (2007)."""
    speed = model.kappa * model.theta
    y = 2 * speed / (model.sigma**2 * model.v0 * np.expm1(speed * maturity))

    def characteristic(u):
        p = 0.5 + (model.kappa - 1j * u * model.rho * model.sigma) / model.sigma**2
        a = -p + mpmath.sqrt(p**2 + (1j * u + u**2) / model.sigma**2)
        c = 2 * (a + p) + 1
        return complex(mpmath.gamma(c - a) / mpmath.gamma(c) * mpmath.power(y, a) * mpmath.hyp1f1(a, c, -y))

    return by_transform(np.vectorize(characteristic), strike)


def schoebel_zhu(model, strike, maturity):
    """The exponent is a quadratic in the volatility, whose coefficients solve Riccati's equations."""

    def characteristic(u):
        pull, level, square = model.kappa - 1j * u * model.rho * model.sigma, model.kappa * model.theta, model.sigma**2

        def slopes(_, state):
            _, b, c = state.reshape(3, -1)
            by_c = 2 * square * c**2 - 2 * pull * c - (u**2 + 1j * u) / 2
            return np.concatenate(
                [level * b + square * (b**2 / 2 + c), (2 * square * c - pull) * b + 2 * level * c, by_c]
            )

        end = integrate.solve_ivp(slopes, (0, maturity), np.zeros(3 * u.size, complex), rtol=1e-9, atol=1e-10).y[:, -1]
        return np.exp(model.v0 ** np.arange(3) @ end.reshape(3, -1))

    return by_transform(characteristic, strike)


def square_root(model, strike, maturity):
    heston = jh.Heston(**{field.name: getattr(model, field.name) for field in dataclasses.fields(model)})
    return jh.price(call(strike, maturity), heston, MARKET, jh.Fourier()), 1e-6


def sabr(model, strike, maturity):
    """Given the volatility's path, the put is Black's. The error is three standard errors."""
    rng, dt, log, variance = np.random.default_rng(0), maturity / 100, np.zeros(200_000), 0.0
    for _ in range(100):
        earlier, log = log, log + model.nu * np.sqrt(dt) * rng.standard_normal(log.size) - model.nu**2 * dt / 2
        variance += model.alpha**2 * (np.exp(2 * earlier) + np.exp(2 * log)) * dt / 2
    forward = 100 * np.exp(model.rho * model.alpha * np.expm1(log) / model.nu - model.rho**2 * variance / 2) + 1e-300
    deviation = np.sqrt((1 - model.rho**2) * variance)
    d = np.log(forward / strike) / deviation + deviation / 2
    calls = forward * stats.norm.cdf(d) - strike * stats.norm.cdf(d - deviation)
    calls -= np.polyfit(forward, calls, 1)[0] * (forward - 100)
    return calls.mean(), 3 * calls.std() / np.sqrt(calls.size)


REVERTING = {"v0": (0.01, 0.15), "kappa": (0.3, 5), "theta": (0.02, 0.15), "sigma": (0.2, 3.5)}
SHAPES = {
    ThreeHalves: (three_halves, REVERTING | {"kappa": (5, 40), "theta": (0.05, 0.3), "sigma": (2, 10)}),
    Sabr: (sabr, {"alpha": (0.1, 0.4), "nu": (0.2, 1.2)}),
    SabrInLevels: (sabr, {"alpha": (0.1, 0.4), "nu": (0.2, 1.2)}),
    SchoebelZhu: (schoebel_zhu, {"v0": (0.1, 0.4), "kappa": (0.3, 5), "theta": (0.1, 0.4), "sigma": (0.05, 0.6)}),
    SquareRoot: (square_root, REVERTING),
}


def sweep(kind, count, accuracy):
    """The errors, less the references' own, and their estimates."""
    (reference, ranges), rng, rows = SHAPES[kind], np.random.default_rng(1), []
    for _ in range(count):
        model = kind(rho=rng.uniform(-0.9, 0), **{name: rng.uniform(*limits) for name, limits in ranges.items()})
        strike, maturity = rng.uniform(80, 125), rng.uniform(0.25, 3)
        found = jh.solve(call(strike, maturity), model, MARKET, jh.ADI(accuracy=accuracy))
        expected, slack = reference(model, strike, maturity)
        rows.append((abs(found.price - expected) - slack, found.error))
    return np.transpose(rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [ThreeHalves, Sabr, *(pytest.param(own, marks=pytest.mark.exhaustive) for own in list(SHAPES)[2:])]
)
def test_random_models_of_several_shapes(kind):
    errors, estimates = sweep(kind, 6, "standard")
    assert np.all(errors <= estimates)
    assert errors.max() < 5e-3


@pytest.mark.slow
def test_the_three_halves_model():
    prices = [jh.solve(call(120, maturity), ThreeHalves(**THREE_HALVES), MARKET).price for maturity in (2, 3)]
    np.testing.assert_allclose(prices, [8.4857, 12.109], atol=3e-3)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Narrow(ThreeHalves):
    top: float = positive()

    def factors(self):
        return {"x": super().factors()["x"]._replace(range=(0, self.top))}


@pytest.mark.slow
def test_a_range_of_ones_own_and_what_it_cuts_off():
    narrow, wide = (jh.solve(call(120, 2), Narrow(top=top, **THREE_HALVES), MARKET) for top in (1, 50))
    assert 0.02 < abs(narrow.price - 8.4857) < narrow.error
    assert wide.price == approx(8.4857, abs=5e-3)


def test_a_range_must_hold_the_start():
    with pytest.raises(ValueError, match="must hold its start"):
        Narrow(top=0.05, **THREE_HALVES)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CirRate(SquareRoot):
    def spot_variance(self, factors):
        return 0.04

    def short_rate(self, time, factors):
        return factors["x"]


@pytest.mark.exhaustive
def test_bonds_under_a_square_root_rate():
    for r, kappa, theta, sigma in np.random.default_rng(2).uniform(
        [0.005, 0.1, 0.01, 0.03], [0.1, 1, 0.1, 0.4], (10, 4)
    ):
        found = jh.price(
            Bond(times=[5.0], pay_times=[5.0]), CirRate(v0=r, kappa=kappa, theta=theta, sigma=sigma, rho=0), MARKET
        )
        assert found == approx(100 * cir_bond(r, kappa, theta, sigma, maturity=5), rel=1e-4)


@pytest.mark.slow
def test_a_value_function_refuses_a_variance_beyond_its_grid():
    model = jh.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
    values = jh.value_function(call(100, 1), model, MARKET, [0.0], jh.ADI(accuracy="fast"))
    with pytest.raises(ValueError, match="the grid only covers"):
        values(100, variance=3)
    near, far = jax.jit(lambda v: values(100, variance=v))(jnp.array([0.2, 3]))
    assert near == approx(jh.price(call(100, 1), dataclasses.replace(model, v0=0.2), MARKET, jh.Fourier()), abs=1e-2)
    assert np.isnan(far)


def test_a_changed_range_does_not_meet_an_old_program():
    tops = [5.0]

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Ranged(ThreeHalves):
        def factors(self):
            return {"x": super().factors()["x"]._replace(range=(0.0, tops[-1]))}

    model = Ranged(**THREE_HALVES)
    before = jax.tree.structure(model._prepared())
    tops.append(50.0)
    assert jax.tree.structure(model._prepared()) != before

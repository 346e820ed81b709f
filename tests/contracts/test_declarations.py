"""What users declare of their own contracts and models is honoured, or refused."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxheston as jh
from tests.support import FAST, MARKET, MODEL, PARAMETERS, approx, option

MONTHS = np.arange(1, 13) / 12
STATES = {
    "linear": jh.State.linear,
    "count": lambda: jh.State.count(5),
    "short count": lambda: jh.State.count(3),
    "narrow amount": lambda: jh.State.amount(low=0, high=3),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class FiveUp(jh.Contract):
    times: list[float]
    declared: str

    def rules(self):
        count = jh.Event(self.times, lambda date, state: jh.Outcome(state={"n": state["n"] + date.above(100)}))
        states = {"n": STATES[self.declared]()}
        return jh.Rules(lambda date, state: 100 * (state["n"] >= 5), states, [count], centre=100.0, size=100)


@pytest.mark.parametrize(
    "declared", ["linear", *(pytest.param(name, marks=pytest.mark.slow) for name in ("short count", "narrow amount"))]
)
def test_a_state_that_the_rules_contradict_is_named(declared):
    with pytest.raises(ValueError, match="The state 'n' is declared as"):
        jh.price(FiveUp(times=MONTHS, declared=declared), MODEL, MARKET, FAST)


@pytest.mark.slow
def test_a_count_agrees_with_monte_carlo_and_a_wrong_state_is_nan_under_a_trace():
    wrong = FiveUp(times=MONTHS, declared="linear")
    simulated = jh.solve(wrong, MODEL, MARKET, jh.MonteCarlo(steps=48))
    assert abs(jh.price(FiveUp(times=MONTHS, declared="count"), MODEL, MARKET) - simulated.price) < 3 * simulated.error
    assert np.isnan(jax.jit(jh.price)(wrong, MODEL, MARKET, FAST))


@dataclasses.dataclass(frozen=True, kw_only=True)
class CountedForward(jh.Contract):
    times: list[float]

    def rules(self):
        def settle(date, state):
            gains = state["gains"] + date.above(1.10)
            cash = date.call(1.10) - 2 * date.below(1.05) * (1.10 - date.spot)
            return jh.Outcome(cash, {"gains": gains}, gains >= 3)

        return jh.Rules(states={"gains": jh.State.count(3)}, events=[jh.Event(self.times, settle)], centre=1.10)


@pytest.mark.slow
def test_a_target_forward_that_counts_its_gains():
    model = jh.Heston(v0=0.007, kappa=1.5, theta=0.008, sigma=0.25, rho=-0.2)
    market = jh.Market(spot=1.12, rate=0.04, dividend_yield=0.025)
    assert jh.price(CountedForward(times=MONTHS), model, market) == approx(-0.0745, abs=2e-3)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlainNumbers(jh.Contract):
    maturity: float

    def rules(self):
        coupons = jh.Event([0.5, 1], lambda date, state: jh.Outcome(cash=2))
        return jh.Rules(100, events=[coupons], watch=jh.Watch(lower=1, times=[0.5]), centre=100, size=100)


@pytest.mark.slow
def test_plain_numbers_work_wherever_arrays_do():
    expected = 2 * np.exp(-0.02) + 102 * np.exp(-0.04)
    assert jh.price(PlainNumbers(maturity=1), MODEL, MARKET, FAST) == approx(expected, abs=1e-4)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Uncorrelated(jh.Heston):
    def coefficients(self, variance):
        return super().coefficients(variance)._replace(mixed=0 * variance)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Seasonal(jh.Heston):
    def breaks(self):
        return jnp.array([0.5])

    def at(self, time):
        return dataclasses.replace(self, theta=self.theta * jnp.where(time > 0.5, 4.0, 1.0))


VALUES = {name: getattr(MODEL, name) for name in PARAMETERS}


@pytest.mark.parametrize(
    ("kind", "method"), [(Uncorrelated, jh.Fourier()), (Uncorrelated, jh.MonteCarlo()), (Seasonal, jh.Fourier())]
)
def test_a_method_that_would_ignore_a_subclass_refuses(kind, method):
    with pytest.raises(ValueError, match="for its own equation"):
        jh.price(option(), kind(**VALUES), MARKET, method)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "change"),
    [(Uncorrelated, {"rho": 0.0}), (Seasonal, {"theta": jh.Piecewise(times=[0.5], values=[0.05, 0.2])})],
)
def test_the_grid_honours_a_subclass(kind, change):
    expected = jh.price(option(), dataclasses.replace(MODEL, **change), MARKET, jh.Fourier())
    assert jh.price(option(), kind(**VALUES), MARKET) == approx(expected, abs=1e-3)

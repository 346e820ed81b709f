"""Models with no factors and with two, against references, limits and Monte Carlo."""

import dataclasses
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxheston as jh
from tests.support import FAST, MARKET, MODEL, PARAMETERS, ROOT, approx, option, random_cases, random_contract

CASES = {case["case"]: case for case in map(json.loads, (ROOT / "tests/data/factors.jsonl").read_text().splitlines())}
VALUES = {name: getattr(MODEL, name) for name in PARAMETERS}
RATES = {"rate_kappa": 0.05, "rate_sigma": 0.015, "rho_spot_rate": 0.4}
HULL_WHITE = jh.HestonHullWhite(**VALUES, **RATES)
COSTLY = ("hull-white-down-out", "hull-white-phoenix")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.exhaustive if name in COSTLY else pytest.mark.slow) for name in CASES]
)
def test_the_reference_table(name):
    case = CASES[name]
    model = getattr(jh, case["model"])(**case["parameters"])
    market = jh.Market(spot=case["spots"], rate=case["rate"], dividend_yield=case["dividend_yield"])
    if "note" in case:
        contract = jh.Autocallable(**case["note"])
    else:
        barrier, exercise = case.get("lower") and jh.Barrier(lower=case["lower"]), case.get("american") and "american"
        contract = option(
            case["kind"], case["strikes"], case["maturity"], barrier=barrier, exercise=exercise or "european"
        )
    np.testing.assert_allclose(
        jh.price(contract, model, market), case["prices"], atol=3e-3 + case["uncertainty"], rtol=0
    )
    if case["model"] == "DoubleHeston" or "uncorrelated" in name:
        np.testing.assert_allclose(jh.price(contract, model, market, jh.Fourier()), case["prices"], atol=1e-6, rtol=0)


@pytest.mark.slow
def test_black_scholes_greeks_are_the_closed_forms():
    greeks = jh.greeks(option("call", 110), jh.BlackScholes(volatility=0.3), MARKET)
    above = (np.log(100 / 110) + 0.03) / 0.3 + 0.15
    vega = 100 * np.exp(-0.01) * norm.pdf(above)
    expected = np.exp(-0.01) * norm.cdf(above), vega, -vega * (above - 0.3) / 30, vega * above * (above - 0.3) / 0.3
    np.testing.assert_allclose([greeks.delta, greeks.vega, greeks.vanna, greeks.volga], expected, rtol=2e-3)


def limits(model):
    """Each is the same model as `model`."""
    values = {name: getattr(model, name) for name in PARAMETERS}
    halves = values | {"v0": model.v0 / 2, "theta": model.theta / 2}
    return {
        "hull-white": jh.HestonHullWhite(**values, **RATES | {"rate_sigma": 0.0}),
        "double": jh.DoubleHeston(**halves, **{f"second_{name}": value for name, value in halves.items()}),
    }


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        pytest.param(kind, name, marks=pytest.mark.slow if kind == "asian" else pytest.mark.exhaustive)
        for kind in ("asian", "note", "window", "variance-swap")
        for name in ("hull-white", "double")
    ],
)
def test_limits_that_are_heston(kind, name):
    for random, model, market, maturity, deviation in random_cases("heston", 3, 5):
        contract = random_contract(kind, random, maturity, deviation)
        expected = jh.price(contract, model, market)
        assert jh.price(contract, limits(model)[name], market) == approx(expected, abs=1e-2), model


@pytest.mark.slow
def test_local_volatility_is_a_leverage_without_stochastic_volatility():
    def volatility(spot, time):
        return 0.2 * (100 / spot) ** 0.5 + 0.05 * time

    frozen = jh.StochasticLocalVol(
        v0=0.04, kappa=0, theta=0, sigma=0, rho=0, leverage=lambda *at: volatility(*at) / 0.2
    )
    american = option(exercise="american")
    expected = jh.price(american, frozen, MARKET)
    assert jh.price(american, jh.LocalVol(volatility=volatility), MARKET) == approx(expected, abs=1e-3)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bond(jh.Contract):
    times: list[float]
    pay_times: list[float]

    def rules(self):
        return jh.Rules(events=[jh.Event(self.times, lambda date, state: jh.Outcome(100), pay_times=self.pay_times)])


@pytest.mark.slow
def test_zero_bonds_reproduce_the_curve():
    market = jh.Market(spot=100, rate=jh.Curve(times=[1, 10], zero_rates=[0.02, 0.05]))
    for fixed in (10.0, 4.0):
        assert jh.price(Bond(times=[fixed], pay_times=[10]), HULL_WHITE, market) == approx(100 * np.exp(-0.5), abs=1e-3)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomYield(jh.FactorModel):
    """A variance and a dividend yield that is normal, from public names alone."""

    level: float = jh.parameter(valid=(0, 4), bounds=(1e-3, 1), guess=0.04)
    yield_sigma: float = jh.parameter(valid=(0, 1), bounds=(1e-3, 0.2), guess=0.05)

    def factors(self):
        variance = jh.Factor(self.level, lambda v: 1.5 * (0.05 - v), lambda v: 0.5 * jnp.sqrt(v))
        return {"variance": variance, "yield": jh.Factor(0.0, lambda q: 0 * q, lambda q: self.yield_sigma, "normal")}

    def spot_variance(self, factors):
        return factors["variance"]

    def correlations(self, factors):
        return {("spot", "variance"): -0.6}

    def spot_drift(self, time, factors):
        return -factors["yield"]


@pytest.mark.slow
def test_a_model_of_ones_own_with_two_factors():
    """The yield is independent, so the price is a mean of Heston's over its integral."""
    points, weights = np.polynomial.hermite_e.hermegauss(15)
    yields = dataclasses.replace(MARKET, dividend_yield=0.01 + 0.1 * points / np.sqrt(3))
    expected = np.asarray(jh.price(option("call"), MODEL, yields, jh.Fourier())) @ weights / weights.sum()
    model = RandomYield(level=0.04, yield_sigma=0.1)
    assert jh.price(option("call"), model, MARKET) == approx(expected, abs=1e-3)
    simulated = jh.solve(option("call"), model, MARKET, jh.MonteCarlo(paths=32_768))
    assert abs(simulated.price - expected) < 3.5 * simulated.error


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lognormal(jh.FactorModel):
    volatility: float = jh.parameter(valid=(0, 5), bounds=(0.01, 2), guess=0.3)

    def factors(self):
        return {}

    def spot_variance(self, factors):
        return self.volatility**2


@pytest.mark.slow
def test_a_model_of_ones_own_without_a_variance_says_why_it_has_no_vega():
    greeks = jh.greeks(option("call"), Lognormal(volatility=0.2), jh.Market(spot=100, rate=0.0), FAST)
    assert np.isnan(greeks.vega)
    assert "no variance factor" in str(greeks)
    assert greeks.model.volatility == approx(100 * norm.pdf(0.1), rel=1e-3)


DOUBLE = jh.DoubleHeston(**VALUES, second_v0=0.02, second_kappa=9, second_theta=0.02, second_sigma=3, second_rho=-0.4)
MODELS = {
    "black-scholes": jh.BlackScholes(volatility=jh.Piecewise(times=[0.4], values=[0.3, 0.15])),
    "local": jh.LocalVol(volatility=jh.Leverage(times=[0, 2], spots=[50, 200], values=[[0.4, 0.15], [0.3, 0.2]])),
    "hull-white": dataclasses.replace(HULL_WHITE, rho_variance_rate=-0.2, rate_sigma=0.03),
    "double": DOUBLE,
}


@pytest.mark.first_in_ci
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["note", "window", "geometric", "forward-start", "target-forward"])
def test_against_monte_carlo_with_curves_and_dividends(kind, name):
    curve, paid = jh.Curve(times=[0.1, 2], zero_rates=[0.01, 0.06]), jh.Dividends(times=[0.6], amounts=[2.0])
    market = jh.Market(spot=100, rate=curve, dividends=paid)
    contract = random_contract(kind, np.random.default_rng(2), 2.0, 0.3)
    simulated = jh.solve(contract, MODELS[name], market, jh.MonteCarlo(paths=65_536))
    assert abs(jh.price(contract, MODELS[name], market, FAST) - simulated.price) < 3.5 * simulated.error + 0.02


@pytest.mark.slow
def test_sensitivities_to_each_factor_and_parameter():
    greeks = jh.greeks(option(), HULL_WHITE, MARKET, FAST)
    above, below = (
        jh.price(option(), dataclasses.replace(HULL_WHITE, rate_sigma=s), MARKET, FAST) for s in (0.016, 0.014)
    )
    assert greeks.model.rate_sigma == approx((above - below) / 0.002, rel=1e-2)
    # For a European option, x acts as a parallel shift of the curve by its mean effect.
    assert greeks.factors["rate"] == approx(greeks.rho * -np.expm1(-0.05) / 0.05, rel=2e-3)
    assert greeks.factors["variance"] == greeks.model.v0


def test_refusals_name_the_cause_and_the_way_out():
    with pytest.raises(ValueError, match=r"valid matrix.*rho = -0.6, rho_spot_rate = 0.9"):
        dataclasses.replace(HULL_WHITE, rho_spot_rate=0.9)
    with pytest.raises(ValueError, match=r"no exact price.*Use method=ADI"):
        jh.price(option(), HULL_WHITE, MARKET, jh.Fourier())
    with pytest.raises(ValueError, match=r"not just one variance. Use method=ADI"):
        jh.price(option(), DOUBLE, MARKET, jh.CrankNicolson())
    with pytest.raises(ValueError, match=r"memory.*MonteCarlo"):
        jh.price(option(), DOUBLE, MARKET, jh.ADI(grid=jh.Grid(spot=1000, variance=200)))
    with pytest.raises(ValueError, match="rate_kappa, rate_sigma, rho_spot_rate"):
        jh.calibrate(jh.sample_quotes(), model="heston-hull-white")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [("black-scholes", 0.09), ("local", 0.003), ("double-heston", 0.013054), ("heston-hull-white", 0.0135)],
)
def test_fits_to_the_sample_are_saved_whole(name, most, tmp_path):
    fit = jh.calibrate(jh.sample_quotes(), model=name, fixed=RATES if "white" in name else None)
    assert fit.rmse_vol < most
    assert name != "local" or not re.search("mixing|kappa|κ|sigma", " ".join((*fit.notes, *fit.warnings)))
    jh.save_fit(fit, tmp_path / "fit.json")
    loaded = jh.load_fit(tmp_path / "fit.json")
    assert type(loaded.model) is type(fit.model)
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(loaded.model), jax.tree.leaves(fit.model))
    table = loaded.quotes
    quoted = option(table["kind"][::13], table["strike"][::13], table["maturity"][::13])
    np.testing.assert_allclose(jh.price(quoted, loaded.model, loaded.market), table["model_price"][::13], atol=0.3)

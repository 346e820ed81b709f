import dataclasses
import re
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from tests.support import MARKET, MODEL, option, parameters


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dataclasses.replace(MODEL, rho=-1.2), "Heston.rho must be in [-1, 1], got -1.2"),
        (lambda: dataclasses.replace(MODEL, v0=[0.1, np.nan]), "Heston.v0 must be in [0, 9], got nan at index 1"),
        (lambda: dataclasses.replace(MODEL, v0=20), "20% is 0.04"),
        (lambda: dataclasses.replace(MODEL, sigma=30), "30% is 0.3"),
        (lambda: dataclasses.replace(MODEL, kappa="2"), "Heston.kappa must be a number"),
        (lambda: dataclasses.replace(MODEL, kappa=None), "Heston.kappa must be a number"),
        (lambda: jh.Market(spot=100, rate=5), "5% is 0.05"),
        (lambda: jh.Market(spot=0), "Market.spot must be in (0, inf), got 0"),
        (lambda: jh.Curve(times=[2, 1], zero_rates=[0.01, 0.02]), "strictly increasing"),
        (lambda: jh.Dividends(times=[1, 2], amounts=[1]), "one value for each of the 2 times"),
        (lambda: option(kind=["call", "straddle"]), "'straddle'"),
        (lambda: option(maturity=365), "Times are years"),
        (lambda: option(exercise="asian"), "Option.exercise"),
        (lambda: option(payoff=lambda spot, strike: spot), "no meaning beside a payoff function"),
        (lambda: jh.Barrier(), "needs a lower level"),
        (lambda: jh.Barrier(lower=110, upper=90), "must be below"),
        (lambda: jh.Barrier(lower=90, monitoring=12), "not a count"),
        (lambda: jh.Bermudan(times=np.linspace(0, 1, 30_000)), "1 to 20000 times"),
        (lambda: jh.Barrier(lower=90, monitoring=np.int64(12)), "not a count"),
        (lambda: jh.Bermudan(times=12), "not a count"),
        (lambda: jh.Barrier(lower=[80, 90], upper=[110, 120, 130]), "lower (2,), upper (3,)"),
        (lambda: option(strike=np.ma.array([90, 100], mask=[0, 1])), "got nan at index 1"),
        (lambda: option(strike=pd.Series([90, None], dtype="Int64")), "Option.strike must be"),
        (lambda: option(exercise=pd.Series(["american", "european"])), "use price_book"),
        (lambda: jh.Market(spot=jh.Curve(times=[1], zero_rates=[0.01])), "Market.spot must be a number"),
        (lambda: jh.ADI(extrapolate="no"), "must be True or False"),
        (lambda: jh.Grid(spot=4000, variance=1000, time=100_000), "at most 1e+11 nodes x steps"),
        (lambda: jh.price(option(), MODEL, MARKET, jh.ADI(grid=jh.Grid(spot=20_000, time=10**6))), "nodes x steps"),
        (lambda: jh.price(option(), MODEL, MARKET, jh.CrankNicolson(grid=jh.Grid(variance=1000))), "at most 5e+07"),
        (lambda: jh.solve(option(strike=[1, 2]), MODEL, MARKET, jh.Fourier(), tolerance=[1, 1, 1]), "tolerance (3,)"),
        (lambda: jh.calibrate([], initial=dataclasses.replace(MODEL, v0=[0.1, 0.2])), "initial must be one model"),
        (lambda: jh.scenarios(option(), MODEL, MARKET, spot=[5, 10]), "10% up is 0.1"),
        (lambda: jh.Filters(min_days=[1, 2]), "must be one number"),
        (lambda: jh.MonteCarlo(key=jax.numpy.array(3)), "must be a JAX key"),
        (lambda: jh.ADI(scheme="euler"), "'douglas', 'cs', 'mcs', 'hv'"),
        (lambda: jh.Grid(spot=10**7), "Grid.spot must be a whole number in [12, 20000]"),
        (lambda: jh.Grid(spot=20_000, variance=1000), "at most 4000000 nodes"),
        (lambda: jh.price(option(strike=[1, 2, 3], maturity=[1, 2]), MODEL, MARKET), "strike (3,), maturity (2,)"),
        (lambda: jh.price(option(exercise="american"), MODEL, MARKET, jh.Fourier()), "Use method=ADI()"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        build()


def test_swapped_arguments_are_named():
    with pytest.raises(TypeError, match=r"model must be a jaxheston\.Heston, got Market"):
        jh.price(option(), MARKET, MODEL)


@pytest.mark.parametrize("maximum", [np.maximum, max])
def test_a_payoff_that_jax_cannot_trace_is_named(maximum):
    with pytest.raises(TypeError, match=r"must use jax\.numpy"):
        jh.price(option(None, payoff=lambda spot, strike: maximum(spot - strike, 0)), MODEL, MARKET)


def test_integers_lists_and_pandas_columns_become_floats():
    contract = option(pd.Series(["call", "put"]), pd.Series([90, 110], dtype="Int64"), 1)
    assert [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(contract)] == [[1.0, -1.0], [90.0, 110.0], 1.0]
    assert contract.kind.tolist() == ["call", "put"]


def test_a_gradient_need_not_be_a_valid_model():
    assert jax.grad(lambda model: -model.v0)(MODEL).v0 == -1


def test_the_price_of_volatility_risk_keeps_the_drift():
    adjusted, v = MODEL.risk_neutral(0.7), np.array([0.0, 0.09])
    _, kappa, theta, _, _ = parameters(adjusted)
    np.testing.assert_allclose(kappa * (theta - v), MODEL.kappa * (MODEL.theta - v) - 0.7 * v)


def test_importing_and_pricing_load_no_front_end_and_change_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxheston as jh
jh.price, jh.greeks, jh.calibrate
assert not {"pandas", "matplotlib", "typer", "rich"} & set(sys.modules)
assert {name: jax.config.values[name] for name in before} == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)

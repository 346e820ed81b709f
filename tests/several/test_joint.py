"""The limits of several assets, their refusals, and the functions that take them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxheston as jh
from tests.support import MODEL, approx

FLAT, WIDE = jh.BlackScholes(volatility=0.2), jh.BlackScholes(volatility=0.3)
ONE, OTHER = jh.Market(spot=100, rate=0.03, dividend_yield=0.01), jh.Market(spot=90, rate=0.03)
JOINT, MARKETS = jh.Joint({"B": WIDE, "A": FLAT}, 0.5), jh.Markets({"B": OTHER, "A": ONE}, rate=0.03)
PUT, FAST = jh.Option(kind="put", strike=100, maturity=1), jh.ADI(accuracy="fast")
EXCHANGE = jh.Basket(jh.Option(kind="call", strike=0, maturity=1), {"A": 1, "B": -1})
NOTE = jh.Autocallable(initial=1, times=[0.5, 1], autocall=1, coupon=0.04, coupon_barrier=0.8, knock_in=0.7)
THREE = dict.fromkeys("CAB", FLAT)


def margrabe(correlation, first=100.0, second=90.0):
    deviation, first = np.sqrt(0.13 - 0.12 * correlation), first * np.exp(-0.01)
    d = np.log(first / second) / deviation + deviation / 2
    return first * norm.cdf(d) - second * norm.cdf(d - deviation)


def test_correlations_in_every_form_agree_and_survive_jax():
    matrix = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    expected = {("A", "B"): 0.3, ("A", "C"): 0.1, ("B", "C"): 0.2}
    labelled = pd.DataFrame(matrix, list("CAB"), list("CAB")).loc[list("BCA"), list("ABC")]
    for given in (matrix, labelled, {("C", "A"): 0.1, "B/C": 0.2, ("A", "B"): 0.3}):
        rebuilt = jax.tree.map(lambda leaf: leaf, jh.Joint(THREE, given))
        assert dataclasses.replace(rebuilt).correlation == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jh.Joint(THREE, -0.9), "not a valid matrix"),
        (lambda: jh.Joint(THREE, {("A", "B"): 0.5}), "no entry for 'A' and 'C'"),
        (lambda: jh.Joint(JOINT.models, [[1, 0.5], [0.4, 1]]), "symmetric"),
        (lambda: jh.Joint(JOINT.models, {("A", "X"): 0.5}), "names 'X'"),
        (lambda: jh.Markets({"A": ONE}, 0.0, quanto={"X": jh.Quanto(volatility=0.1, correlation=0)}), "names 'X'"),
        (lambda: jh.price(jh.WorstOf(PUT, {"A": 1, "X": 1}), JOINT, MARKETS), "names 'X'"),
        (lambda: jh.WorstOf(PUT, {"A": 0}), r"initial\['A'\]"),
        (lambda: jh.price(PUT, JOINT, MARKETS), "Wrap it in WorstOf"),
        (lambda: jh.price(jh.WorstOf(PUT), FLAT, ONE), "Markets"),
        (lambda: jh.price(jh.WorstOf(PUT), FLAT, MARKETS), "need Joint"),
        (lambda: jh.price(EXCHANGE.contract, FLAT, ONE), "zero only inside a Basket"),
        (lambda: jh.price(EXCHANGE, JOINT, MARKETS, jh.Fourier()), "Fourier cannot price several"),
        (lambda: jh.price(jh.BestOf(jh.Asian(kind="put", strike=1, times=[1, 2])), JOINT, MARKETS, FAST), "average"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_an_exchange_option_under_jit_vmap_and_grad_and_in_scenarios():
    def value(correlation):
        return jh.price(EXCHANGE, jh.Joint(JOINT.models, correlation), MARKETS, FAST)

    correlations = np.array([-0.9, 0.3, 0.99])
    prices, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.append(correlations, 1.5))
    np.testing.assert_allclose(prices[:3], margrabe(correlations), atol=5e-3)
    np.testing.assert_allclose(slopes[:3], (margrabe(correlations + 1e-5) - margrabe(correlations)) / 1e-5, rtol=0.02)
    assert np.isnan(prices[3])
    moved = jh.scenarios(EXCHANGE, JOINT, MARKETS, FAST, spot=[-0.1, 0, 0])
    np.testing.assert_allclose(moved.ravel(), margrabe(0.5) * np.array([0.9, 1, 1]), atol=2e-3)


@pytest.mark.exhaustive
def test_a_far_asset_and_a_twin_leave_the_price_of_one():
    """The note's knock-in is watched continuously."""
    alone, note = jh.price(dataclasses.replace(NOTE, initial=100), FLAT, ONE), jh.WorstOf(NOTE, {"A": 100, "B": 100})
    far = jh.Markets({"A": ONE, "B": dataclasses.replace(ONE, spot=5000)}, 0.03)
    twins = jh.Joint({"A": FLAT, "B": FLAT}, 1.0), jh.Markets({"A": ONE, "B": ONE}, 0.03)
    for inputs in ((JOINT, far), twins):
        for method in (jh.ADI(), jh.MonteCarlo(paths=32_768)):
            found = jh.solve(note, *inputs, method)
            assert abs(found.price - alone) < (3 if found.bias is not None else 1) * found.error < 0.5
    flows = jh.cash_flows(note, JOINT, far, FAST)
    np.testing.assert_allclose(flows, jh.cash_flows(dataclasses.replace(NOTE, initial=100), FLAT, ONE), rtol=2e-3)


@pytest.mark.slow
def test_each_asset_keeps_its_own_prices_among_models_of_every_kind():
    jumps = jh.Bates(**vars(MODEL), jump_intensity=0.5, jump_mean=-0.1, jump_std=0.1)
    second = {f"second_{name}": value for name, value in vars(MODEL).items()}
    local = jh.LocalVol(volatility=jh.Leverage(times=[0, 1], spots=[60, 140], values=[[0.3, 0.15], [0.35, 0.2]]))
    models = {"heston": MODEL, "flat": FLAT, "bates": jumps, "double": jh.DoubleHeston(**vars(MODEL), **second)}
    paying = dataclasses.replace(ONE, dividends=jh.Dividends(times=[0.5], amounts=[4]))
    markets = jh.Markets(dict.fromkeys(models, ONE) | {"local": paying, "twin": ONE}, 0.03)
    joint = jh.Joint(models | {"local": local, "twin": FLAT}, 0.6)
    paths = jh.simulate(joint, markets, [1.0], key=jax.random.key(0), paths=32_768, steps=32)
    for name, model in joint.models.items():
        right = jh.price(PUT, model, markets.assets[name], FAST if name == "local" else jh.Fourier())
        assert np.mean(paths.discount * np.maximum(100 - paths.spot[name], 0)) == approx(right, abs=0.06)
    assert np.corrcoef(np.log([paths.spot["flat"][:, 0], paths.spot["twin"][:, 0]]))[0, 1] == approx(0.6, abs=0.01)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outperformance(jh.Contract):
    maturity: float

    def rules(self):
        return jh.Rules(payoff=lambda date, state: jnp.where(date.spots["A"] > date.spots["B"], 1.0, 0.0))


@pytest.mark.slow
def test_rules_of_ones_own_read_each_asset():
    def value(spot):
        markets = jh.Markets({"A": dataclasses.replace(ONE, spot=spot), "B": OTHER}, 0.03)
        return jh.price(Outperformance(maturity=1), JOINT, markets)

    d = (np.log(100 / 90) - 0.01 + 0.025) / 0.07**0.5
    expected = np.exp(-0.03) * np.array([norm.cdf(d), norm.pdf(d) / 100 / 0.07**0.5])
    np.testing.assert_allclose(jax.value_and_grad(value)(100.0), expected, rtol=0.01)


def test_a_note_is_aged_on_the_worst_of_its_closes():
    note = jh.WorstOf(dataclasses.replace(NOTE, pay_times=[0.7, 1]), {"A": 100, "B": 50})
    called = jh.advance(note, 0.6, [0.5], {"A": [101], "B": [50]})
    assert (called.reason, called.amounts.tolist()) == ("called", [104])
    alive = jh.advance(note, 0.6, [0.2, 0.5], {"A": [120, 101], "B": [35, 45]})
    assert (alive.touched, alive.amounts.tolist()) == (1, [4])
    with pytest.raises(ValueError, match="names 'B'"):
        jh.advance(note, 0.6, [0.5], {"A": [101]})


def random_case(rng, kind):
    tables = rng.uniform(0.12, 0.3, (2, 1, 1)) * np.array([[1.4, 1, 0.85], [1.3, 1, 0.9]])
    spots, names = rng.uniform(85, 115, 2) * [1, 30], ("A", "B")
    models = [
        jh.LocalVol(volatility=jh.Leverage(times=[0, 1], spots=s * np.array([0.6, 1, 1.4]), values=t))
        for s, t in zip(spots, tables, strict=True)
    ]
    paid = jh.Dividends(times=[rng.uniform(0.1, 0.9)], amounts=[2.0])
    assets = {"A": jh.Market(spot=spots[0], rate=0.03, dividends=paid), "B": jh.Market(spot=spots[1], rate=0.01)}
    markets = jh.Markets(assets, 0.03, quanto={"B": jh.Quanto(volatility=0.1, correlation=rng.uniform(-0.5, 0.5))})
    initial, option = {"A": 100, "B": 3000}, {"strike": rng.uniform(0.9, 1.1), "maturity": 1}
    contracts = {
        "daily note": jh.WorstOf(dataclasses.replace(NOTE, memory=True, monitoring=np.arange(1, 127) / 126), initial),
        "callable note": jh.WorstOf(dataclasses.replace(NOTE, autocall=None, issuer_call=[0.5]), initial),
        "best knock-out": jh.BestOf(
            jh.Option(kind="call", barrier=jh.Barrier(upper=1.5, rebate=0.1), **option), initial
        ),
        "worst knock-in": jh.WorstOf(
            jh.Option(kind="put", barrier=jh.Barrier(lower=0.7, knock="in"), **option), initial
        ),
        "basket digital": jh.Basket(jh.Option(kind="put", payoff=jh.Digital(), **option), {"A": 0.004, "B": 0.0002}),
    }
    return contracts[kind], dict(zip(names, models, strict=True)), markets


@pytest.mark.first_in_ci
@pytest.mark.parametrize("kind", ["best knock-out", "daily note", "callable note", "worst knock-in", "basket digital"])
def test_grid_and_paths_agree(kind):
    rng = np.random.default_rng(len(kind))
    for correlation in (-0.9, 0.4, 0.99):
        contract, models, markets = random_case(rng, kind)
        inputs = contract, jh.Joint(models, correlation), markets
        on_grid, on_paths = jh.solve(*inputs, jh.ADI()), jh.solve(*inputs, jh.MonteCarlo(paths=16_384))
        assert abs(on_grid.price - on_paths.price) < on_grid.error + 3 * on_paths.error < 0.05 * on_grid.price

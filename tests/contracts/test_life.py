"""A note's real terms, its ageing and its cash flows."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from tests.contracts.own import TargetForward
from tests.support import FAST, MARKET, approx, option

FLAT, QUARTERS = jh.BlackScholes(volatility=0.25), np.arange(1, 5) / 4


def random_note(random):
    return jh.Autocallable(
        initial=100,
        times=QUARTERS,
        pay_times=QUARTERS + random.uniform(0, 0.1),
        autocall=random.uniform(1, 1.15),
        call_premium=random.uniform(0, 0.08, 4),
        coupon=0.02,
        coupon_barrier=0.85,
        memory=True,
        knock_in=random.uniform(0.7, 0.95),
        monitoring=QUARTERS,
        strike=random.uniform(0.85, 1),
        gearing=random.uniform(0.8, 2),
        floor=random.uniform(0.5, 0.9),
        participation=random.uniform(0, 1.5),
    )


def simulated_flows(note, spread, count=400_000):
    """Each date's chance of ending, mean cash and discount, under FLAT. It uses only NumPy."""
    shocks = np.random.default_rng(0).normal(size=(4, count // 2))
    paths = np.exp(np.cumsum((0.03 - 0.25**2 / 2) / 4 + 0.125 * np.hstack([shocks, -shocks]), axis=0))
    alive, hit, owed, ends, cash = np.ones(count, bool), np.zeros(count, bool), np.zeros(count), [], []
    for at, x in enumerate(paths):
        hit |= x <= note.knock_in
        called = x >= note.autocall
        pays = called | (x >= 0.85)
        final = np.where(hit, np.maximum(note.floor, 1 - note.gearing * np.maximum(note.strike - x, 0)), 1)
        final = final + note.participation * np.maximum(x - 1, 0)
        cash.append(
            100
            * np.mean(alive * (pays * (0.02 + owed) + np.where(called, 1 + note.call_premium[at], (at == 3) * final)))
        )
        ends.append(np.mean(alive & (called | (at == 3))))
        alive, owed = alive & ~called, np.where(pays, 0, owed + 0.02)
    return np.array(ends), np.array(cash), np.exp(-(0.04 + spread) * note.pay_times)


@pytest.mark.slow
def test_real_terms_and_cash_flows_against_an_independent_simulation():
    random = np.random.default_rng(3)
    for _ in range(6):
        note, spread = random_note(random), random.uniform(0, 0.03)
        market = dataclasses.replace(MARKET, funding_spread=jh.Curve(times=[0.3, 2], zero_rates=[spread, spread]))
        (ends, cash, discounts), flows = simulated_flows(note, spread), jh.cash_flows(note, FLAT, market)
        assert jh.price(note, FLAT, market) == approx(cash @ discounts, abs=0.05)
        assert flows.value.sum() == approx(jh.price(note, FLAT, market), abs=1e-8)
        np.testing.assert_allclose(flows.ends, ends, atol=3e-3)
        np.testing.assert_allclose(flows[["cash", "value"]].T, [cash, cash * discounts], atol=0.3)
    simulated = jh.solve(note, FLAT, market, jh.MonteCarlo(steps=4))
    assert abs(simulated.price - cash @ discounts) < 3 * simulated.error + 0.03


@pytest.mark.slow
def test_an_issuer_calls_a_note_whose_coupon_is_too_high():
    """Without a barrier its cash is certain, so the issuer calls on the first date."""
    note = jh.Autocallable(
        initial=100, times=QUARTERS, pay_times=QUARTERS + 0.05, coupon=0.05, issuer_call=QUARTERS[1:]
    )
    expected = 5 * np.exp(-0.04 * 0.3) + 105 * np.exp(-0.04 * 0.55)
    flows = jh.cash_flows(note, FLAT, MARKET)
    assert flows.value.sum() == approx(expected, abs=1e-5) and flows.attrs["expected_life"] == approx(0.5, abs=1e-5)


@pytest.mark.slow
def test_a_callable_note_with_memory_against_monte_carlo():
    note = jh.Autocallable(
        initial=100,
        times=QUARTERS,
        coupon=0.05,
        coupon_barrier=0.95,
        memory=True,
        knock_in=0.7,
        issuer_call=QUARTERS[:-1],
    )
    simulated = jh.solve(note, FLAT, MARKET, jh.MonteCarlo(steps=32))
    assert abs(jh.price(note, FLAT, MARKET) - simulated.price) < 3 * simulated.error + 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [option("call"), option(exercise="american"), option(barrier=jh.Barrier(lower=85, rebate=3, monitoring=QUARTERS))],
)
def test_the_cash_flows_of_options_add_up(contract):
    flows, price = jh.cash_flows(contract, FLAT, MARKET), jh.price(contract, FLAT, MARKET)
    assert (flows.value.sum(), flows.ends.sum()) == pytest.approx((float(price), 1))
    if contract.barrier is not None:  # the first date's chance is that of a digital
        digital = jh.price(option(strike=85, maturity=0.25, payoff=jh.Digital()), FLAT, MARKET, jh.Fourier())
        assert (flows.value[0], flows.cash[0]) == pytest.approx((3 * float(digital), 3 * flows.ends[0]), rel=2e-3)


SPOTS = [92.0, 58.0, 80.0]
NOTE = jh.Autocallable(
    initial=100, times=QUARTERS, autocall=1.0, coupon=0.02, coupon_barrier=0.85, memory=True, knock_in=0.6
)
AGED = {
    "note": (NOTE, dataclasses.replace(NOTE, times=[0.15, 0.4], knocked_in=True, owed=0.02)),
    "asian": (
        jh.Asian(kind="put", strike=95, times=QUARTERS),
        jh.Asian(kind="put", strike=95, times=[0.15, 0.4], past=SPOTS[:2]),
    ),
    "cliquet": (
        jh.Cliquet(times=QUARTERS, local_floor=-0.1, notional=100),
        jh.Cliquet(times=[0.15, 0.4], local_floor=-0.1, notional=100, fixing=58, accrued=-0.1),
    ),
    "knock-in": (option(barrier=jh.Barrier(lower=60, knock="in")), option(maturity=0.4)),
    "own": (TargetForward(strike=85, times=QUARTERS, target=12), TargetForward(strike=85, times=[0.15, 0.4], target=5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AGED)
def test_an_aged_contract_is_the_one_written_by_hand(name):
    (contract, by_hand), market = AGED[name], dataclasses.replace(MARKET, spot=80.0)
    aged = jh.advance(jh.advance(contract, 0.3, [0.25], SPOTS[:1]), 0.3, [0.2], SPOTS[1:2])
    assert jh.price(aged, FLAT, market) == approx(jh.price(by_hand, FLAT, market), abs=2e-3)


def test_a_contract_that_has_ended_is_worth_what_it_owes():
    note = dataclasses.replace(NOTE, pay_times=QUARTERS + 0.1)
    called = jh.advance(note, 0.55, [0.25, 0.5], [80, 101])
    assert called.reason == "called" and jh.price(called, FLAT, MARKET) == approx(104 * np.exp(-0.04 * 0.05))
    assert jh.price(jh.advance(called, 0.1), FLAT, MARKET) == 0
    with pytest.raises(ValueError, match=r"the time 0\.5,"):
        jh.advance(note, 0.55, [0.25], [80])


START = pd.Timestamp("2026-01-05")
DAYS = [str(day.date()) for day in pd.bdate_range(START, periods=16)]
SHEETS = {
    "note": {"contract": "Autocallable", "initial": 100, "times": DAYS[5::5], "coupon": 0.01, "autocall": 1.02}
    | {
        "memory": True,
        "coupon_barrier": 0.99,
        "knock_in": 0.98,
        "monitoring": DAYS[1:9],
        "pay_times": [DAYS[6], DAYS[11], DAYS[15]],
    },
    "stepped": {"contract": "Option", "kind": "call", "strike": 99, "maturity": DAYS[-1]}
    | {"barrier": {"upper": {"times": [DAYS[7]], "values": [125, 115]}}},
    "bermudan": {
        "contract": "Option",
        "kind": "put",
        "strike": 101,
        "maturity": DAYS[-1],
        "exercise": {"times": DAYS[3:5]},
    },
    "forward-start": {
        "contract": "ForwardStart",
        "kind": "call",
        "moneyness": 1,
        "start": DAYS[4],
        "maturity": DAYS[-1],
    },
    "asian": {"contract": "Asian", "kind": "call", "strike": 99, "times": DAYS[::3]},
    "cliquet": {"contract": "Cliquet", "times": DAYS[::5], "local_cap": 0.01, "notional": 100},
    "variance-swap": {"contract": "VarianceSwap", "times": DAYS[::3], "strike": 0.2, "periods_per_year": 84},
    "touch": {"contract": "no_touch", "lower": 90, "maturity": DAYS[-1], "monitoring": DAYS[2:8]},
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow if name == "note" else pytest.mark.exhaustive) for name in SHEETS],
)
def test_a_trade_has_a_price_on_every_day_of_its_life(name):
    """Monte Carlo reads the aged rules in its own way."""
    closes = pd.Series(100 * np.exp(np.cumsum(np.random.default_rng(4).normal(0, 0.012, 16))), DAYS)
    sheet = SHEETS[name] | {"date": DAYS[0]}
    for day, spot in closes.items():
        contract, market = jh.read_contract(sheet, day, fixings=closes), jh.Market(spot=spot, rate=0.03)
        simulated = jh.solve(contract, FLAT, market, jh.MonteCarlo(paths=16_384, steps=16))
        assert abs(jh.price(contract, FLAT, market) - simulated.price) <= 4 * simulated.error + 5e-3, day


def test_sheets_without_fixings_have_a_contract_on_every_day():
    said = {"note": {"knocked_in": False, "owed": 0, "pay_times": None}, "forward-start": {"fixing": 100}}
    for name in ("note", "stepped", "bermudan", "forward-start", "touch"):
        for day in DAYS[4 if name == "forward-start" else 0 :]:
            contract = jh.read_contract(SHEETS[name] | said.get(name, {}), day)
            assert contract.maturity == pytest.approx(jh.years(DAYS[-1], day))


@pytest.mark.slow
def test_a_book_says_which_trades_have_ended():
    closes = pd.Series(105.0, DAYS)
    book = pd.DataFrame([SHEETS["note"] | {"pay_times": None}, SHEETS["asian"]])
    priced = jh.price_book(book, FLAT, MARKET, FAST, date="2026-02-02", fixings=closes)
    assert priced.status.tolist() == ["ended: called", "ended: matured"] and priced.price.tolist() == [0, 0]


@pytest.mark.first_in_ci
@pytest.mark.parametrize("model", ["heston", "local", "slv"])
def test_spot_risk_against_fitting_again(model, tmp_path):
    options = {"model": model} | ({"mixing": 0.6} if model == "slv" else {})
    jh.save_fit(jh.calibrate(jh.sample_quotes(), **options), tmp_path / "fit.json")
    fit = jh.load_fit(tmp_path / "fit.json")
    note = jh.Autocallable(initial=fit.market.spot, times=[0.5, 1], autocall=1.0, coupon=0.04, knock_in=0.7)

    def value(move):
        market = dataclasses.replace(fit.market, spot=fit.market.spot * (1 + move))
        again = jh.calibrate(dataclasses.replace(fit.to_quotes(), market=market, price=None), **options)
        return jh.price(note, again.model, market, FAST)

    bumped = (value(0.01) - value(-0.01)) / (0.02 * fit.market.spot)
    assert jh.spot_risk(note, fit, FAST) == approx(bumped, rel=0.05)

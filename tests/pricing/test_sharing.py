"""What direct calls share: programs, and solves."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxheston as jh
from jaxheston._execution import direct, programs, progress
from tests.support import FAST, MARKET, MODEL, option


@pytest.fixture
def solves(monkeypatch):
    """The number of rows in use in each call of a program."""
    counts, run = [], direct.solve_rows

    def counted(task, layout, spread, table, *rest):
        counts.append(np.count_nonzero(table[:, 0]))
        return run(task, layout, spread, table, *rest)

    monkeypatch.setattr(direct, "solve_rows", counted)
    return counts


@pytest.mark.slow
def test_new_lengths_do_not_compile_again(caplog):
    def calls(count):
        times = np.arange(1, count + 1) / count
        market = jh.Market(
            spot=100 + times[:, None],
            rate=jh.Curve(times=times, zero_rates=times / 20),
            dividends=jh.Dividends(times=times, amounts=times),
        )
        contract = option(strike=90 + 10 * times, maturity=times[::-1])
        plain = dataclasses.replace(market, dividends=None)
        jh.solve(contract, MODEL, market, FAST)
        jh.implied_vol(jh.greeks(contract, MODEL, plain, jh.Fourier()).price, contract, plain)

    calls(3)
    with jax.log_compiles():
        calls(7)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_the_sides_of_a_barrier_share_a_program():
    sides = {"lower": 80}, {"upper": 120}, {"lower": 80, "upper": 120}
    programs.release_programs()
    for levels in sides:
        jh.price(option(barrier=jh.Barrier(**levels)), MODEL, MARKET, FAST)
        jh.price(jh.Option.one_touch(maturity=1, **levels), MODEL, MARKET, FAST)
        jh.price(jh.Option.no_touch(maturity=1, **levels), MODEL, MARKET, FAST)
    assert len(programs._entries) == 2


def test_flat_rows_share_as_an_outer_product_does(solves):
    strikes, maturities = np.linspace(80, 120, 40), np.array([[0.1], [0.3], [0.5], [1.0], [2.0]])
    order = np.random.default_rng(0).permutation(200)
    rows = option(strike=np.tile(strikes, 5)[order], maturity=np.repeat(maturities, 40)[order])
    flat = jh.price(rows, MODEL, MARKET, FAST)
    assert sum(solves) == 5
    np.testing.assert_array_equal(
        flat, np.ravel(jh.price(option(strike=strikes, maturity=maturities), MODEL, MARKET, FAST))[order]
    )


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "highest", "most"), [("call", 150, 10), ("put", 120, 10), ("put", 150, 25)])
def test_strikes_share_solves_under_cash_dividends(solves, kind, highest, most):
    """Near a strike of 120, interest begins to outweigh the dividends, and deep puts need more."""
    market = dataclasses.replace(MARKET, dividends=jh.Dividends(times=[0.2, 0.45, 0.7, 0.95], amounts=[1.2] * 4))
    strikes = np.linspace(60, highest, 60)
    shared = jh.price(option(kind, strikes, exercise="american"), MODEL, market)
    assert sum(solves) <= most
    each = [jh.price(option(kind, strike, exercise="american"), MODEL, market) for strike in strikes[::3]]
    np.testing.assert_array_less(np.abs(shared[::3] - np.array(each)), 1e-5 * strikes[::3])


def test_a_repeated_call_gives_the_same_and_still_refuses():
    for strike in (100.0, np.array([90.0, 100.0, 110.0])):
        first, second = (jh.price(option(strike=strike), MODEL, MARKET, jh.Fourier()) for _ in range(2))
        np.testing.assert_array_equal(second, first, strict=True)
    assert np.isnan(jh.price(option(), jax.tree.map(lambda value: -value, MODEL), MARKET, jh.Fourier()))
    with pytest.raises(ValueError, match="do not broadcast"):
        jh.price(option(strike=[90, 100]), MODEL, dataclasses.replace(MARKET, spot=[1, 2, 3]), jh.Fourier())


def test_a_long_call_shows_how_far_it_is(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(progress, "_enabled", None)
    contracts = option(maturity=[0.5, 1.0])
    jh.price(contracts, MODEL, MARKET, FAST)
    assert capsys.readouterr().err == ""
    jh.show_progress()
    jh.price(contracts, MODEL, MARKET, FAST)
    assert "2 of 2" in capsys.readouterr().err


@pytest.mark.slow
def test_threads_keep_the_callers_precision_and_order(single_precision):
    maturities = np.linspace(0.2, 2, 11)
    together = jh.price(option(maturity=maturities), MODEL, MARKET, FAST)
    each = [jh.price(option(maturity=maturity), MODEL, MARKET, FAST) for maturity in maturities]
    np.testing.assert_array_equal(together, np.array(each), strict=True)

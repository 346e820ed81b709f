import dataclasses

import jax
import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import HIGH, MARKET, MODEL, PARAMETERS, option

NAMES = ("delta", "gamma", "theta", "vega", "vanna", "volga", "rho", "dividend_rho")
STEPS = {
    "spot": 0.25,
    "vol": 2e-3,
    "time": 1 / 360,
    "rate": 1e-3,
    "income": 1e-3,
    "kappa": 0.03,
    "theta": 1e-3,
    "sigma": 0.01,
    "rho": 0.01,
}


def table(greeks):
    return np.array(
        [getattr(greeks, name) for name in NAMES] + [getattr(greeks.model, name) for name in PARAMETERS[1:]]
    )


def bumped(price, contract, model, market, spot_step=0.25):
    """The rows of `table` by central differences of `price`."""
    steps = STEPS | {"spot": spot_step}

    def at(**moves):
        move = {name: moves.get(name, 0) * step for name, step in steps.items()}
        earlier = {"maturity": contract.maturity - move["time"]}
        if contract.barrier is not None and contract.barrier.monitoring is not None:
            earlier["barrier"] = dataclasses.replace(
                contract.barrier, monitoring=contract.barrier.monitoring - move["time"]
            )
        if isinstance(contract.exercise, jh.Bermudan):
            earlier["exercise"] = jh.Bermudan(times=contract.exercise.times - move["time"])
        dividends = market.dividends and dataclasses.replace(
            market.dividends, times=market.dividends.times - move["time"]
        )
        return np.asarray(
            price(
                dataclasses.replace(contract, **earlier),
                jh.Heston(
                    v0=(model.v0**0.5 + move["vol"]) ** 2, **{n: getattr(model, n) + move[n] for n in PARAMETERS[1:]}
                ),
                jh.Market(
                    spot=market.spot + move["spot"],
                    rate=market.rate + move["rate"],
                    dividend_yield=market.dividend_yield + move["income"],
                    dividends=dividends,
                ),
            )
        )

    first, second, centre = {}, {}, at()
    for name, step in steps.items():
        up, down = at(**{name: 1}), at(**{name: -1})
        first[name], second[name] = (up - down) / (2 * step), (up - 2 * centre + down) / step**2
    vanna = sum(a * b * at(spot=a, vol=b) for a in (1, -1) for b in (1, -1)) / (4 * steps["spot"] * steps["vol"])
    rest = [first[name] for name in ("rate", "income", *PARAMETERS[1:])]
    return np.array([first["spot"], second["spot"], first["time"], first["vol"], vanna, second["vol"], *rest])


def test_fourier_greeks_against_bumps_of_quantlib():
    contract = option("call", 110)
    np.testing.assert_allclose(
        table(jh.greeks(contract, MODEL, MARKET, jh.Fourier())),
        bumped(peer.analytic, contract, MODEL, MARKET),
        rtol=1e-3,
    )


@pytest.mark.parametrize(
    "strike", [90.0, pytest.param(np.array([80.0, 90.0, 115.0]), marks=pytest.mark.slow)], ids=["reverse", "forward"]
)
@pytest.mark.parametrize("maturity", [0.25, 2.0])
def test_adi_greeks_against_fourier(strike, maturity):
    found, exact = (
        table(jh.greeks(option("put", strike, maturity), MODEL, MARKET, m)) for m in (jh.ADI(), jh.Fourier())
    )
    np.testing.assert_allclose(found, exact, rtol=1e-3, atol=2e-5)


@pytest.mark.slow
def test_hessian_in_the_parameters_against_fourier():
    found, exact = (
        jax.tree.leaves(jax.hessian(jh.price, 1)(option(strike=90), MODEL, MARKET, m)) for m in (jh.ADI(), jh.Fourier())
    )
    np.testing.assert_allclose(found, exact, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_american_second_derivatives_include_the_motion_of_the_boundary():
    """Without it, the one in the rate is −38 at the first spot, where it should be 446."""

    def price(x, method):
        market = jh.Market(spot=[88.0, 100.0], rate=x[0])
        model = dataclasses.replace(MODEL, theta=x[1], sigma=x[2])
        return jh.price(option(maturity=[[1.0], [0.5]], exercise="american"), model, market, method)

    point, steps = np.array([0.05, 0.05, 0.5]), np.array([0.004, 0.004, 0.04])

    @jax.jit
    def bend(direction):
        def slope(x):
            return jax.jvp(lambda x: price(x, jh.ADI()), (x,), (direction,))[1]

        return jax.jvp(slope, (point,), (direction,))[1]

    for move in (*np.diag(steps)[:2], steps):
        expected = price(point + move, HIGH) - 2 * price(point, HIGH) + price(point - move, HIGH)
        np.testing.assert_allclose(bend(move), expected, rtol=0.03, atol=2e-5)


QUARTERS = np.array([0.25, 0.5, 0.75, 1.0])
DIVIDEND = jh.Dividends(times=[0.4], amounts=[2.0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "spots", "dividends"),
    [
        (option(exercise="american"), [83.0, 88.0, 110.0], None),  # the boundary is at 81.5
        (option("call", barrier=jh.Barrier(upper=130)), [95.0, 125.0, 129.5], None),
        pytest.param(
            option(exercise=jh.Bermudan(times=QUARTERS), barrier=jh.Barrier(upper=115, monitoring=QUARTERS)),
            [90.0, 114.0],
            DIVIDEND,
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["american", "barrier", "dated"],
)
def test_exotic_greeks_against_bumps_of_a_high_accuracy_price(contract, spots, dividends):
    market = dataclasses.replace(MARKET, spot=spots, dividends=dividends)

    def price(contract, model, market):
        # Companions for v0 keep the grid still, or its motion would be noise in the second differences.
        return jh.price(
            contract, dataclasses.replace(model, v0=np.c_[[model.v0, 0.08 - model.v0, 0.03, 0.05]]), market, HIGH
        )[0]

    expected = bumped(price, contract, MODEL, market)
    # A Greek that passes through zero is judged against its size at the other spots.
    allowed = 0.01 * np.maximum(np.abs(expected), 0.1 * np.abs(expected).max(axis=1, keepdims=True))
    np.testing.assert_array_less(np.abs(table(jh.greeks(contract, MODEL, market)) - expected), allowed)


@pytest.mark.first_in_ci
@pytest.mark.parametrize(
    "terms",
    [{}, {"knock": "in", "monitoring": QUARTERS}],
    ids=["continuous-out", "discrete-in"],
)
def test_sensitivities_to_barrier_strike_dividend_and_curve(terms):
    def price(x, method):
        contract = option(strike=x[0], exercise="american", barrier=jh.Barrier(upper=x[1], **terms))
        market = jh.Market(
            spot=108,
            rate=jh.Curve(times=[0.5, 1.0], zero_rates=[x[2], 0.04]),
            dividends=jh.Dividends(times=[0.4], amounts=[x[3]]),
        )
        return jh.price(contract, MODEL, market, method)

    point, steps = np.array([100.0, 112.0, 0.03, 2.0]), np.array([0.3, 0.3, 2e-3, 0.1])
    expected = [(price(point + move, HIGH) - price(point - move, HIGH)) / (2 * move.sum()) for move in np.diag(steps)]
    np.testing.assert_allclose(jax.grad(price)(point, jh.ADI()), expected, rtol=0.01)

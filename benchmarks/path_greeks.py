"""Greeks by simulation beside those of ADI, on seeded contracts under Heston.

Run `python -m benchmarks.path_greeks [cases] [kinds ...]`.
"""

import sys

import jax
import numpy as np
import pandas as pd

import jaxheston as jh

MARKET = jh.Market(spot=100, rate=0.03, dividend_yield=0.01)
NAMES = ("price", "delta", "gamma", "vega", "theta", "rho", "d_kappa", "d_theta", "d_sigma", "d_rho")


def _times(rng, count, years):
    """In half of the cases the first date is tomorrow."""
    first = 1 / 252 if rng.random() < 0.5 else years / count
    return first + years / count * np.arange(count)


def _note(rng):
    levels = {"autocall": 1.0, "coupon_barrier": 0.8, "knock_in": rng.uniform(0.55, 0.75)}
    times = _times(rng, 8, 2.0)
    return jh.Autocallable(initial=rng.uniform(98, 112), times=times, coupon=0.02, memory=True, **levels)


def _barrier(rng, monitoring=None):
    barrier = jh.Barrier(lower=rng.uniform(70, 92), monitoring=monitoring)
    return jh.Option(kind=rng.choice([1.0, -1.0]), strike=rng.uniform(95, 110), maturity=0.5, barrier=barrier)


def _option(rng, **terms):
    return jh.Option(kind="put", strike=rng.uniform(90, 110), **terms)


CONTRACTS = {
    "note": _note,
    "barrier": _barrier,
    "daily barrier": lambda rng: _barrier(rng, np.arange(1, 127) / 252),
    "digital": lambda rng: _option(rng, maturity=rng.uniform(0.1, 2), payoff=jh.Digital(cash=10)),
    "asian": lambda rng: jh.Asian(kind="call", strike=rng.uniform(90, 110), times=_times(rng, 8, 1.0)),
    "bermudan": lambda rng: _option(rng, maturity=1.0, exercise=jh.Bermudan(times=_times(rng, 4, 1.0))),
}


def random_model(rng, sigma):
    variances = {"v0": rng.uniform(0.02, 0.09), "theta": rng.uniform(0.03, 0.09)}
    return jh.Heston(kappa=rng.uniform(1, 2) * (1 + sigma**2), sigma=sigma, rho=rng.uniform(-0.85, -0.3), **variances)


def sweep(kind, sigmas, method):
    """A row for each case and Greek: ADI's value, the simulation's miss, and its stated error."""
    rng, rows = np.random.default_rng(list(CONTRACTS).index(kind)), []
    for sigma in sigmas:
        inputs = CONTRACTS[kind](rng), random_model(rng, sigma), MARKET
        simulated = jh.greeks(*inputs, method)
        right, found, error = (own.to_frame().iloc[0] for own in (jh.greeks(*inputs), simulated, simulated.error))
        rows += [(kind, sigma, name, right[name], found[name] - right[name], error[name]) for name in NAMES]
    return pd.DataFrame(rows, columns=["kind", "sigma", "greek", "value", "miss", "error"])


def summary(table):
    """Root mean squares, as shares of the Greek's own; and the share of misses within three errors."""

    def of(rows):
        size = np.sqrt(np.mean(rows.value**2))
        shares = {name: np.sqrt(np.mean(rows[name] ** 2)) / size for name in ("miss", "error")}
        return pd.Series(shares | {"covered": np.mean(rows.miss.abs() <= 3 * rows.error)})

    return table.groupby(["kind", "greek"], sort=False).apply(of)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sigmas = np.geomspace(0.3, 3.3, int(sys.argv[1]) if sys.argv[1:] else 8)
    for kind in sys.argv[2:] or CONTRACTS:
        table = sweep(kind, sigmas, jh.MonteCarlo())
        print(table.round(4).to_string(), summary(table).round(3).to_string(), sep="\n", flush=True)

"""The contracts that are timed, each at three spots, with reference prices."""

from typing import NamedTuple

import numpy as np

import jaxheston as jh
from benchmarks import peer


class Case(NamedTuple):
    option: jh.Option
    model: jh.Heston
    market: jh.Market
    exact: np.ndarray

    def error(self, prices: np.ndarray) -> float:
        """The worst over the spots, per 100 of strike."""
        return float(np.max(np.abs(prices - self.exact)) * 100 / self.option.strike)


def european() -> Case:
    """In 't Hout and Foulon's first case."""
    option, spots = jh.Option(kind="call", strike=100, maturity=1), [90, 100, 110]
    model = jh.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.9)
    exact = [peer.analytic(option, model, jh.Market(spot=spot, rate=0.025)) for spot in spots]
    return Case(option, model, jh.Market(spot=spots, rate=0.025), np.array(exact))


def american() -> Case:
    """Ikonen and Toivanen's put. This and the next reference are from tests/data/exotics.csv."""
    return Case(
        jh.Option(kind="put", strike=10, maturity=0.25, exercise="american"),
        jh.Heston(v0=0.0625, kappa=5, theta=0.16, sigma=0.9, rho=0.1),
        jh.Market(spot=[9, 10, 11], rate=0.1),
        np.array([1.1076242, 0.5200328, 0.2136772]),
    )


def barrier() -> Case:
    """Chiarella, Kang and Meyer's up-and-out call."""
    return Case(
        jh.Option(kind="call", strike=100, maturity=0.5, barrier=jh.Barrier(upper=130)),
        jh.Heston(v0=0.1, kappa=2, theta=0.1, sigma=0.1, rho=-0.5),
        jh.Market(spot=[90, 100, 110], rate=0.03, dividend_yield=0.05),
        np.array([1.8782205, 2.5895214, 2.4748914]),
    )

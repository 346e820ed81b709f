"""The presets and `solve(tolerance=...)` on seeded contracts at the parameters of real fits, beside QuantLib."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

import jaxheston as jh
from benchmarks import peer
from benchmarks.against_quantlib import PEER_GRIDS, WAYS
from benchmarks.timing import best, report
from tests.support import random_model

COUNT, TARGET = 8, 1e-3
FINE = jh.ADI(grid=jh.Grid(spot=800, variance=111, time=400))
_PATIENCE = 3.0  # seconds; QuantLib gets no finer grid after one that takes longer


def _contracts(exercise: str) -> list[tuple[jh.Option, jh.Heston, jh.Market]]:
    random, found = np.random.default_rng(17), []
    for sigma in np.geomspace(0.3, 3.5, COUNT):
        model = dataclasses.replace(
            random_model("heston", random), sigma=sigma, kappa=max(sigma, 0.5) * random.uniform(2, 5)
        )
        maturity = random.integers(30, 720) / 360
        spot = 100 * np.exp(np.sqrt(model.v0 * maturity) * random.uniform(-0.5, 1))
        option = jh.Option(kind="put", strike=100.0, maturity=maturity, exercise=exercise)
        found.append((option, model, jh.Market(spot=spot, rate=0.04, dividend_yield=0.01)))
    return found


def _peer_seconds(inputs: tuple, exact: float) -> tuple[float, bool]:
    """On its cheapest grid that reaches the target, or else on the last that was tried."""
    for grid in PEER_GRIDS[inputs[0].exercise]:
        start = time.perf_counter()
        reached = abs(peer.finite_differences(*inputs, grid)[0] - exact) <= TARGET
        spent = time.perf_counter() - start
        if reached or spent > _PATIENCE:
            break
    return spent, reached


def _ours(way: Callable, inputs: tuple, exact: float) -> tuple[float, float]:
    return best(lambda: way(*inputs), budget=0.15)[0], abs(float(way(*inputs)) - exact)


def run() -> None:
    for exercise in ("european", "american"):
        contracts = _contracts(exercise)
        exact = [float(jh.price(*inputs, jh.Fourier() if exercise == "european" else FINE)) for inputs in contracts]
        theirs, reached = np.array(list(map(_peer_seconds, contracts, exact))).T
        report(
            f"{exercise}: QuantLib",
            f"median {1e3 * np.median(theirs):.0f} ms; reaches {TARGET:g} on {reached.sum():.0f} of {COUNT}",
        )
        for name, way in WAYS.items():
            times, errors = np.array([_ours(way, *pair) for pair in zip(contracts, exact, strict=True)]).T
            report(
                f"{exercise}: {name}",
                f"median {1e3 * np.median(times):.1f} ms, {np.median(theirs / times):.0f} x; "
                f"error {np.median(errors):.0e}, at worst {errors.max():.0e}; reaches it on {np.sum(errors <= TARGET)}",
            )

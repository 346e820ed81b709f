"""The accuracy of first derivatives at each preset, on seeded puts with σ up to 3.5."""

import dataclasses

import numpy as np

import jaxheston as jh
from benchmarks.timing import report

COUNT = 12


def _slopes(greeks: jh.Greeks) -> np.ndarray:
    return np.array([greeks.delta, greeks.vega, greeks.rho, *vars(greeks.model).values()])


def run() -> None:
    """An error is a share of the derivative, or of a tenth of its median size if it is smaller than that."""
    draw = np.random.default_rng(0).uniform
    ranges = {"v0": (0.02, 0.2), "kappa": (1, 10), "theta": (0.03, 0.12), "sigma": (0.3, 3.5), "rho": (-0.8, -0.2)}
    model = jh.Heston(**{name: draw(*limits, COUNT) for name, limits in ranges.items()})
    put = jh.Option(kind="put", strike=draw(85, 110, COUNT), maturity=draw(0.2, 2, COUNT))
    market = jh.Market(spot=100.0, rate=0.04)
    for style, reference, presets in (
        ("european", jh.Fourier(), ("fast", "standard", "high")),
        ("american", jh.ADI(accuracy="high"), ("fast", "standard")),
    ):
        option = dataclasses.replace(put, exercise=style)
        exact = _slopes(jh.greeks(option, model, market, reference))
        sizes = np.maximum(np.abs(exact), np.median(np.abs(exact), axis=1, keepdims=True) / 10)
        for preset in presets:
            errors = np.abs(_slopes(jh.greeks(option, model, market, jh.ADI(accuracy=preset))) - exact) / sizes
            report(f"{style} at {preset}: median, worst", f"{np.median(errors):.0e}, {errors.max():.0e}")

"""Each method's error and time with its defaults, and ADI's accuracy presets on random contracts."""

import numpy as np

import jaxheston as jh
from benchmarks import cases
from benchmarks.timing import best, report
from tests.support import EUROPEAN, EXOTICS, european_sweep, europeans, exotic, exotic_sweep, per_hundred

PRESETS = {accuracy: jh.ADI(accuracy=accuracy) for accuracy in ("fast", "standard", "high")}
OTHERS = (
    jh.Fourier,
    jh.MethodOfLines,
    jh.ComponentwiseSplitting,
    jh.Explicit,
    jh.CrankNicolson,
    jh.RungeKuttaChebyshev,
    jh.MonteCarlo,
)


def _cell(case: cases.Case, method: object) -> str:
    try:
        error = case.error(jh.price(*case[:3], method))
    except ValueError:
        return "no"
    return f"{error:.0e}, {1e3 * best(lambda: jh.price(*case[:3], method), budget=0.5)[0]:.1f} ms"


def _accuracy() -> None:
    finest = jh.ADI(grid=jh.Grid(spot=800, variance=111, time=400))
    sweeps = {"european": europeans(european_sweep(1000))} | {
        name: exotic_sweep(name, 40) for name in ("american", "barrier")
    }
    exact = {name: jh.price(*inputs, jh.Fourier() if name == "european" else finest) for name, inputs in sweeps.items()}
    for label, method in PRESETS.items():
        errors = per_hundred(jh.price(*europeans(EUROPEAN), method), EUROPEAN)
        report(
            f"{label}: hout-foulon and lewis rows; all European rows", f"{errors[:20].max():.0e}; {errors.max():.0e}"
        )
        worst = max(
            per_hundred(jh.price(*inputs, method), rows).max() for rows, inputs in map(exotic, EXOTICS.case.unique())
        )
        report(f"{label}: exotic rows", f"{worst:.0e}")
        for name, inputs in sweeps.items():
            errors = np.abs(jh.price(*inputs, method) - exact[name])
            report(
                f"{label}: {name} sweep, median, 95%, worst",
                ", ".join(f"{e:.0e}" for e in np.quantile(errors, [0.5, 0.95, 1])),
            )
            if label == "standard":
                estimate = jh.solve(*inputs).error
                covered, ratio = (
                    np.mean((errors < estimate) | (errors < 1e-6)),
                    np.median(estimate / (errors + 1e-300)),
                )
                report("  the estimate covers the error; median ratio", f"{covered:.1%}; {ratio:.0f}")


def run() -> None:
    contracts = [cases.european(), cases.american(), cases.barrier()]
    for name, method in (PRESETS | {kind.__name__: kind() for kind in OTHERS}).items():
        report(f"{name}: European | American | barrier", " | ".join(_cell(case, method) for case in contracts))
    _accuracy()

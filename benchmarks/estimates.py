"""The error estimate of notes under fitted leverages. It was not tuned on these seeds."""

import numpy as np

import jaxheston as jh
from benchmarks.timing import report
from tests.support import note_errors


def run() -> None:
    fits = (jh.calibrate(jh.sample_quotes(), model="slv", mixing=mixing) for mixing in (0.3, 0.7))
    estimates, errors = np.hstack([note_errors(fit.model, fit.market, 15, 100 + at) for at, fit in enumerate(fits)])
    report("30 notes: median, 95%, worst error", ", ".join(f"{e:.0e}" for e in np.quantile(errors, [0.5, 0.95, 1])))
    report(
        "  the estimate covers the error; median ratio",
        f"{np.mean(errors < estimates):.1%}; {np.median(estimates / errors):.1f}",
    )

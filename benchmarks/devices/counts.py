"""`python -m benchmarks.devices.counts` prints what the H100's compiler makes of each program, in float32."""

import functools

import jax

import jaxheston as jh
from benchmarks.devices import programs
from benchmarks.devices.compilers import compile_for
from benchmarks.devices.counting import Cost, cost_of

# Each with the number of prices that share its bytes.
PROGRAMS = {
    "one American price": (programs.price, 1),
    "1,024 American prices": (functools.partial(programs.batch, 1024), 1024),
    "256 gradients": (functools.partial(programs.gradients, 256), 256),
    "a note": (functools.partial(programs.price, programs.NOTE), 1),
    "a step of a fit to 4 maturities": (functools.partial(programs.fit, "cuda", 4), 1),
    "a step of a fit to 30 maturities": (functools.partial(programs.fit, "cuda", 30), 1),
    "a step of 32 fits": (functools.partial(programs.fit, "cuda", 8, 32), 32),
    "a simulation of 131,072 paths": (functools.partial(programs.simulation, 2**17, 128), 1),
    "a note on two assets": (functools.partial(programs.worst_of, 2, jh.ADI(grid=jh.Grid(time=60))), 1),
    "a note on five assets": (functools.partial(programs.worst_of, 5, jh.MonteCarlo(steps=16)), 1),
    "pde.solve": (programs.equation, 1),
    "a density with jumps and regimes": (functools.partial(programs.richer_equation, forward=True), 1),
    "a nonlinear equation": (functools.partial(programs.richer_equation, is_nonlinear=True), 1),
}


def counted(name: str) -> Cost:
    """With the bytes of one price."""
    program, prices = PROGRAMS[name]
    with jax.enable_x64(False):
        cost = cost_of(compile_for("cuda", *program()).as_text())
    return cost._replace(bytes=cost.bytes // prices)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    for name in PROGRAMS:
        launches, moved, waits = counted(name)
        print(f"{name:<36} {launches:>7,} launches {moved / 1e9:>7.3f} GB each {waits:>4} waits", flush=True)

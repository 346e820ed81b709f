"""The cost of a step, of derivatives and of compiling."""

import dataclasses
import sys

import jax
import numpy as np

import jaxheston as jh
from benchmarks import cases
from benchmarks.timing import best, in_new_process, report, seconds


def _step_cost() -> None:
    for uniform_time in (False, True):
        method = jh.ADI(grid=jh.Grid(spot=200, variance=39, time=200, uniform_time=uniform_time), extrapolate=False)
        inputs = cases.european()[:3]
        (spent,) = best(lambda inputs=inputs, method=method: jh.price(*inputs, method))
        print(f"{1e9 * spent / (201 * 40 * 201):.1f}")


def _fine_gradient() -> None:
    option, model, market, _ = cases.american()
    method = jh.ADI(grid=jh.Grid(spot=400, variance=200, time=1000))
    print(jax.grad(lambda model: jh.price(option, model, market, method).sum())(model).sigma)


def run() -> None:
    graded, equal = in_new_process(["-m", __name__, "_step_cost"], cores=1)[2].split()
    report("MCS on one core, ns per node and step: graded, equal steps", f"{graded}, {equal}")
    gradient = jax.jit(jax.value_and_grad(jh.price, (0, 1, 2)))
    for name in ("european", "american", "barrier"):
        option, model, market, _ = getattr(cases, name)()
        inputs = option, model, dataclasses.replace(market, spot=market.spot[1])
        tasks = [
            lambda function=function, inputs=inputs: function(*inputs) for function in (jh.price, gradient, jh.greeks)
        ]
        report(f"{name}: first call of price, gradient, greeks", ", ".join(f"{seconds(task):.1f} s" for task in tasks))
        price, first_order, greeks = best(*tasks)
        report(
            f"{name}: price; with all first derivatives; greeks",
            f"{1e3 * price:.1f} ms; {first_order / price:.1f} x; {greeks / price:.1f} x",
        )
    option, model, market, _ = cases.barrier()
    for count in (12, 48, 252):
        barrier = jh.Barrier(upper=130, monitoring=np.arange(1, count + 1) / count / 2)
        inputs = dataclasses.replace(option, barrier=barrier), model, market
        report(
            f"compiling for {count} monitoring dates",
            f"{seconds(lambda inputs=inputs: jax.jit(jh.price).lower(*inputs).compile()):.1f} s",
        )
    elapsed, peak, _ = in_new_process(["-m", __name__, "_fine_gradient"])
    report("reverse mode on 400 x 200 x 1000", f"{peak:.2f} GB, {elapsed:.0f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]]()

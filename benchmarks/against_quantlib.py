"""Error against time for us and for QuantLib, and the ratio at equal error."""

import time
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxheston as jh
from benchmarks import cases, peer
from benchmarks.timing import ROOT, best, report

FAST = jh.ADI(accuracy="fast")
# Time × spot × variance. Each list holds the cheapest grids that a search found for their errors.
PEER_GRIDS = {
    "european": [(12, 100, 20), (25, 300, 40), (25, 400, 50), (50, 800, 100), (100, 1200, 200), (200, 1600, 400)],
    "american": [(100, 100, 25), (400, 200, 25), (600, 300, 40), (800, 400, 50), (1600, 600, 80)],
    "barrier": [(400, 100, 10), (3200, 100, 10), (6400, 200, 10), (6400, 200, 20), (12800, 400, 20)],
}
# Richardson extrapolation by hand, from these grids and their refinement. The barrier and American
# engines are first order in time, so they take four times the steps.
PEER_COARSE_GRIDS = {
    "european": [(6, 50, 12), (12, 100, 25), (25, 200, 50), (50, 400, 100)],
    "american": [(12, 50, 12), (25, 100, 25), (50, 150, 35), (100, 200, 50)],
    "barrier": [(25, 50, 10), (100, 50, 10), (200, 100, 10), (400, 200, 20)],
}
OUR_GRIDS = [
    (32, 11, 8),
    (40, 11, 12),
    (48, 15, 16),
    (64, 15, 24),
    (80, 23, 32),
    (96, 23, 40),
    (144, 31, 56),
    (288, 55, 144),
]
# What a user has without picking a grid.
WAYS = {
    "fast": lambda *inputs: jh.price(*inputs, FAST),
    "standard": jh.price,
    "tolerance": lambda option, *rest: jh.solve(option, *rest, FAST, tolerance=1e-5 * option.strike).price,
}
TARGETS = {"european": (1e-3, 1e-4), "american": (1e-3,), "barrier": (1e-3,)}


class Point(NamedTuple):
    seconds: float
    error: float
    setting: object


def _peer_point(case: cases.Case, grids: list[tuple[int, int, int]]) -> Point:
    """QuantLib is charged for its fastest single spot, since one solve could serve all three."""
    prices, times = [], []
    for spot in case.market.spot:
        market = jh.Market(spot=spot, rate=case.market.rate, dividend_yield=case.market.dividend_yield)
        start = time.perf_counter()
        *coarse, fine = (peer.finite_differences(case.option, case.model, market, grid)[0] for grid in grids)
        times.append(time.perf_counter() - start)
        prices.append(fine + (fine - coarse[0]) / 3 if coarse else fine)
    return Point(min(times), case.error(np.array(prices)), grids[-1])


def _our_point(case: cases.Case, sizes: tuple[int, int, int]) -> Point:
    method = jh.ADI(grid=jh.Grid(spot=sizes[0], variance=sizes[1], time=sizes[2]))
    (spent,) = best(lambda: jh.price(*case[:3], method), budget=1.0)
    return Point(spent, case.error(jh.price(*case[:3], method)), (sizes[2], *sizes[:2]))


def _cheapest(points: list[Point], error: float) -> Point | None:
    return min((point for point in points if point.error <= error), default=None)


def run() -> None:
    figure = Figure(figsize=(12, 4), layout="constrained")
    for axes, name in zip(figure.subplots(1, 3, sharey=True), TARGETS, strict=True):
        case, time_ratio = getattr(cases, name)(), 2 if name == "european" else 4
        lines = {
            "jaxheston": [_our_point(case, sizes) for sizes in OUR_GRIDS],
            "QuantLib": [_peer_point(case, [grid]) for grid in PEER_GRIDS[name]],
            "QuantLib, extrapolated by hand": [
                _peer_point(case, [(t, x, v), (time_ratio * t, 2 * x, 2 * v)]) for t, x, v in PEER_COARSE_GRIDS[name]
            ],
        }
        for error in TARGETS[name]:
            ours = _cheapest(lines["jaxheston"], error)
            for label, points in lines.items():
                point = _cheapest(points, error)
                found = (
                    point
                    and ours
                    and f"{1e3 * point.seconds:9.2f} ms, {point.seconds / ours.seconds:6.0f} x, grid {point.setting}"
                )
                report(
                    f"{name} at {error:g}: {label}", found or f"not reached; best {min(p.error for p in points):.1e}"
                )
        rivals = [_cheapest(points, 1e-3) for points in list(lines.values())[1:]]
        for label, way in WAYS.items():
            (spent,) = best(lambda way=way, case=case: way(*case[:3]), budget=1.0)
            ratios = " and ".join(f"{rival.seconds / spent:.0f} x" for rival in rivals if rival)
            report(f"{name}, {label}", f"{1e3 * spent:9.2f} ms, error {case.error(way(*case[:3])):.0e}, {ratios}")
        for label, points in lines.items():
            axes.loglog([1e3 * point.seconds for point in points], [point.error for point in points], "o-", label=label)
        axes.set(title=name.capitalize(), xlabel="milliseconds")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("worst error over three spots, per 100 of strike")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(ROOT / "docs/error-against-time.png", dpi=90)

    (option, model, _, _), fourier = cases.european(), jh.Fourier()
    market, strikes = jh.Market(spot=100, rate=0.025), np.linspace(70, 130, 200)
    for label, chosen in (("one price", [100.0]), ("200 strikes", strikes)):
        batch = jh.Option(kind="call", strike=np.squeeze(chosen), maturity=1)
        process = peer.heston(model, market, 100)
        engine = peer.ql.AnalyticHestonEngine(process, 144)
        contracts = [peer.instrument(jh.Option(kind=option.kind, strike=strike, maturity=1)) for strike in chosen]
        ours, theirs = best(
            lambda batch=batch: jh.price(batch, model, market, fourier),
            lambda contracts=contracts, engine=engine: [(c.setPricingEngine(engine), c.NPV()) for c in contracts],
        )
        report(f"Fourier against the analytic engine, {label}", f"{1e3 * ours:.3f} ms against {1e3 * theirs:.3f} ms")

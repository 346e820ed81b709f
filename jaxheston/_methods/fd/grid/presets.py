"""Grid sizes: the user's, the accuracy presets, and the nested grids that extrapolation needs."""

import dataclasses
import math
from typing import NamedTuple

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.validation import check_count
from jaxheston._methods.fd.grid.levels import has_nodes_beyond_levels
from jaxheston._methods.schedule import RESERVED_UNITS, Steps, is_daily
from jaxheston._models.interface import FactorModel, has_leverage
from jaxheston._models.layout import layout_of

ACCURACIES = ("fast", "standard", "high")

_LIMITS = {"spot": (12, 20_000), "variance": (6, 1_000), "time": (1, 1_000_000)}
MAX_NODES = 4_000_000
_MAX_WORK = 1e11  # nodes times steps, or about half an hour
_MAX_REFINED_WORK = 1e9


class Level(NamedTuple):
    """One grid of a nested family: `spot_units` cells, each cut into `spot_split`."""

    spot_units: int
    spot_split: int
    variance: int
    time: Steps
    uniform: bool = False
    coarse_variance: int = 0  # the cells of the level that the finest is extrapolated with
    is_trimmed: bool = False  # whether factors lack their outer nodes, which shows what their edges cut off


class Sizes(NamedTuple):
    spot: int
    variance: int
    time: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class Grid:
    """Intervals in `spot`, each `variance` and `time` on the finest grid. None leaves it to the method.

    Nodes gather at the strike, at barriers and at low variance, and steps shorten toward expiry.
    `uniform` spaces log-spot and variance evenly, and `uniform_time` the steps.
    """

    spot: int | None = None
    variance: int | None = None
    time: int | None = None
    uniform: bool = False
    uniform_time: bool = False

    def __post_init__(self) -> None:
        for name, limits in _LIMITS.items():
            if getattr(self, name) is not None:
                check_count(f"Grid.{name}", getattr(self, name), *limits)
        self._sizes(Sizes(1, 1, 1))

    def _sizes(self, default: Sizes) -> Sizes:
        spot, variance, time = self.spot or default.spot, self.variance or default.variance, self.time or default.time
        if spot * variance > MAX_NODES:
            raise ValueError(f"Grid may have at most {MAX_NODES} nodes, got {spot} x {variance}.")
        if spot * variance * time > _MAX_WORK:
            raise ValueError(f"Grid may have at most {_MAX_WORK:.0e} nodes x steps, got {spot} x {variance} x {time}.")
        return Sizes(spot, variance, time)


# By accuracy. Variance counts are one short of a multiple of 8, so that a line fills whole vectors.
_EUROPEAN = (Sizes(64, 15, 20), Sizes(144, 31, 56), Sizes(288, 55, 288))
_AMERICAN = (Sizes(96, 23, 40), Sizes(240, 39, 72), Sizes(480, 79, 176))
_BARRIER = (Sizes(80, 23, 32), Sizes(224, 39, 96), Sizes(480, 71, 224))
_LEVERAGE = (Sizes(96, 23, 40), Sizes(256, 39, 112), Sizes(480, 71, 288))
_STATES = (Sizes(80, 19, 32), Sizes(176, 31, 64), Sizes(352, 47, 160))  # with a fixing or an amount
_SEVERAL = {  # by the number of assets and of dimensions
    (2, 2): (Sizes(80, 11, 36), Sizes(144, 19, 40), Sizes(256, 27, 80)),
    (2, 3): (Sizes(48, 11, 16), Sizes(96, 15, 32), Sizes(160, 23, 64)),
    (3, 3): (Sizes(48, 7, 16), Sizes(72, 11, 24), Sizes(112, 15, 40)),
    (2, 4): (Sizes(32, 9, 12), Sizes(56, 13, 24), Sizes(80, 15, 40)),
    (3, 4): (Sizes(24, 7, 12), Sizes(36, 11, 20), Sizes(48, 13, 32)),
    (4, 4): (Sizes(20, 7, 12), Sizes(32, 7, 16), Sizes(40, 7, 24)),
}
FORWARD = _LEVERAGE
_STEPS_PER_DATE, _STEPS_PER_DAY = (4, 8, 16), (4, 4, 16)
_STEPS_PER_RESET, _MOST_RESETS = (8, 36, 64), 64  # more periods than these are short, and need fewer steps each
STRIKE_TOLERANCES = (3e-5, 5e-6, 1e-6)  # about the presets' own worst errors, per unit of strike


def preset_sizes(accuracy: str, rules: Rules, model: FactorModel, market: Market, dates: int) -> Sizes:
    rank = ACCURACIES.index(accuracy)
    plain = rules.right is None and rules.is_call_or_put and market.dividends is None
    table = _LEVERAGE if has_leverage(model) else _EUROPEAN if plain else _AMERICAN
    table = _STATES if rules.has_amounts else _BARRIER if rules.watch is not None or rules.events else table
    spot, variance, time = table[rank]
    on_both_sides = rules.watch is not None and has_nodes_beyond_levels(rules)
    daily = is_daily(rules)  # the steps limit its accuracy
    goes_beyond_levels = on_both_sides or (rules.events and not rules.has_amounts)
    if goes_beyond_levels and not (daily and rank):
        spot = 4 * round(spot * 1.5 / 4)
    if rules.stops_any_time:
        variance = max(variance, _AMERICAN[rank].variance)
    if rules.stops_any_time and rules.knocks_in:  # the nodes that gather at the barrier are missed at the strike
        spot, variance, time = 4 * round(spot * 1.25 / 4), variance + 8 * (rank + 1), 3 * time // 2
    if table is _EUROPEAN and "normal" in layout_of(model).kinds:  # lines gather more closely, which leaves fewer
        variance += 8 * (rank + 1)
    if layout_of(model).is_cut_off == (True,) and not rules.states:  # its tail may be far longer than Heston's
        variance += 8 * (rank + 2)
    if (variances := sum(kind != "normal" for kind in layout_of(model).kinds)) > 1:  # their lines multiply
        variance = max(4 * round((variance + 1) / variances**0.6 / 4), 12) - 1
    intervals = dates + 1
    least = (_STEPS_PER_DAY if daily else _STEPS_PER_DATE)[rank] * (intervals + RESERVED_UNITS * daily)
    if rules.resets:  # the errors of all periods add up
        least = max(least, _STEPS_PER_RESET[rank] * min(intervals, _MOST_RESETS))
    time = max(4 * math.ceil(time * intervals**0.25 / 4), least)
    return Sizes(spot, variance, time)


def several_sizes(accuracy: str, rules: Rules, counts: tuple[int, int], dates: int) -> Sizes:
    """`counts` are those of the assets and of the dimensions."""
    rank = ACCURACIES.index(accuracy)
    spot, variance, time = _SEVERAL[counts][rank]
    time *= 1 + rules.stops_any_time
    return Sizes(spot, variance, max(4 * math.ceil(time * (dates + 1) ** 0.25 / 4), _STEPS_PER_DAY[rank] * (dates + 1)))


def baseline_sizes(sizes: Sizes, dates: int) -> Sizes:
    """`sizes`, with enough steps for the contract's dates."""
    return sizes._replace(time=max(sizes.time, 8 * (dates + 1)))


def _ratio(order: int) -> float:
    """The refinement that divides an error of this order by four."""
    return 4 ** (1 / order)


def nested_levels(sizes: Sizes, dates: int, orders: tuple[int, int], extrapolate: bool) -> list[Level]:
    """Three grids, finest first, each with four times the error of the one before.

    `orders` are those in variance and in time. Sizes are rounded up where extrapolation needs it.
    """
    spot = _subdivisions(sizes.spot, 2, 6, extrapolate)
    time = nested_steps(sizes.time, dates, orders[1], extrapolate)
    variance = [max(5, round(sizes.variance / _ratio(orders[0]) ** k)) for k in range(3)]
    return [Level(*spot[k], variance[k], Steps(*time[k]), coarse_variance=variance[1]) for k in range(3)]


def nested_steps(time: int, dates: int, order: int, extrapolate: bool) -> list[tuple[int, int]]:
    return _subdivisions(time, round(_ratio(order)), dates + 1, extrapolate)


def _subdivisions(size: int, ratio: int, least: int, extrapolate: bool) -> list[tuple[int, int]]:
    """(units, split) for three levels. Levels with the same units nest exactly."""
    if size % ratio**2 == 0 and size // ratio**2 >= least:
        return [(size // ratio**2, ratio ** (2 - k)) for k in range(3)]
    half, quarter = (max(least, math.ceil(size / ratio**k)) for k in (1, 2))
    return [(half, ratio) if extrapolate else (max(least, size), 1), (half, 1), (quarter, 1)]


def refined_grid(grid: Grid, sizes: Sizes, orders: tuple[int, int]) -> Grid | None:
    """The next finer grid, or None if that would be too much work."""
    finer = Sizes(*(round(size * _ratio(order)) for size, order in zip(sizes, (2, *orders), strict=True)))
    within = all(size <= _LIMITS[name][1] for name, size in finer._asdict().items())
    if not within or math.prod(finer) > _MAX_REFINED_WORK or finer.spot * finer.variance > MAX_NODES:
        return None
    return dataclasses.replace(grid, spot=finer.spot, variance=finer.variance, time=finer.time)

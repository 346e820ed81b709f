"""One surface of European volatilities, on its way to a local volatility and to a leverage table."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._calibration.local.density import STEPS_PER_CHUNK, Chunk, Nodes, advance_chunk, pull_back_chunk
from jaxheston._calibration.local.dupire import KNOTS, Carried, Shape, Slice, fit_slice, pull_back_slice
from jaxheston._calibration.problem.parameters import as_vector
from jaxheston._descriptions.dates import falls_due
from jaxheston._descriptions.market import Market, carry
from jaxheston._execution.programs import compiled
from jaxheston._models.heston import Heston
from jaxheston._models.leverage import Leverage
from jaxheston._models.stochastic_local_vol import StochasticLocalVol
from jaxheston._numerics.promotion import with_default_promotion

_DUPIRE_CELLS, _TABLE_CELLS = 800, 240
_SPOT_CELLS, _VARIANCE_CELLS = 288, 63
_QUOTES_PER_EXPIRY = 256  # programs have room for so many, or twice that, and so on
_REACH = 9.0  # of the grids, in deviations of the wildest quote
_STIFFNESS = 0.3  # a step is at most this share of v/σ², the time in which the variance can fall to zero
_GROWTH = 1.3  # and a row of the table, or a chunk, ends by this multiple of the time at which it starts
_MOST_STEPS = 6000
_GATHERING, _NEAR_ZERO = 0.7, 0.12  # nodes gather within these shares of the first deviation, and of the usual variance
_FORWARD_STRIDE = 0.1  # in deviations of the log-spot
_ROWS = 64  # the table has a multiple of so many, so that fits share their pricing programs


def _rounded(value: Any) -> Any:
    """To a quarter of an octave, so that grids stay put when a quote moves a little."""
    return 2 ** (np.round(4 * np.log2(value)) / 4)


def _gathered(width: float, reach: float, cells: int) -> np.ndarray:
    return width * np.sinh(np.arcsinh(reach / width) * np.arange(-cells, cells + 1, 2) / cells)


def _working(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), tree)


class Pass(NamedTuple):
    """One run of the forward equation."""

    mixing: float
    nodes: Nodes
    chunks: list[tuple[int, Chunk]]  # each with the number of its expiry
    densities: list[jax.Array]  # before each
    averaging: np.ndarray  # from the chunks' L² to the table's rows
    leverage: Leverage


class Slopes(NamedTuple):
    """Of a value, in what the local volatility was fitted to."""

    heston: np.ndarray
    vols: np.ndarray
    moneyness: float  # in the log(K/F) of all quotes together


class LocalSurface:
    """Creating it fits the local volatility. `vols` are then the implied volatilities that it gives the quotes."""

    def __init__(
        self, heston: Heston, market: Market, maturity: np.ndarray, x: np.ndarray, vols: np.ndarray, weights: np.ndarray
    ) -> None:
        self._heston, self._market = _working(heston), market
        self._members = [
            np.flatnonzero((maturity == time) & (weights > 0)) for time in np.unique(maturity[weights > 0])
        ]
        room = _QUOTES_PER_EXPIRY * 2 ** max(
            int(np.ceil(np.log2(max(map(len, self._members)) / _QUOTES_PER_EXPIRY))), 0
        )
        self._slices: list[Slice] = []
        expiries = np.array([maturity[own[0]] for own in self._members])
        self._dividends = _shares_kept(market, expiries)
        most = np.bincount(np.searchsorted(expiries, list(self._dividends)).astype(int), minlength=1).max()
        for own in self._members:
            start, end = self._slices[-1].shape.end if self._slices else 0.0, maturity[own[0]]
            deviation = _rounded(np.median(vols[own[np.argsort(np.abs(x[own]))[:3]]]) * np.sqrt(end))
            ends = np.arcsinh(np.array([min(x[own].min() / deviation, -1.5), max(x[own].max() / deviation, 1.5)]))
            shape, padded = Shape(start, end, deviation, ends), np.resize(own, room)
            earlier = self._slices[-1].shape if self._slices else shape
            paid = [time for time in self._dividends if start < time <= end]
            idle = [max([start, *paid])] * (most - len(paid))
            spans, kept = (
                np.diff([start, *paid, *idle, end]),
                [*map(self._dividends.get, paid), *[1.0] * (len(idle) + 1)],
            )
            used = weights[padded] * (np.arange(room) < len(own))
            self._slices.append(_working(Slice(shape, earlier, x[padded], vols[padded], used, spans, np.array(kept))))
        self._width = float(min(piece.shape.deviation for piece in self._slices))
        self._reach = float(
            min(_rounded(_REACH * np.max((vols * np.sqrt(maturity))[weights > 0])) + np.abs(x).max(), 20.0)
        )
        self._nodes = _working(_gathered(self._width, self._reach, _DUPIRE_CELLS))

        self._carried, self.vols = [_working(Carried(0 * self._nodes, np.zeros(KNOTS)))], np.full(len(vols), np.nan)
        for piece, own in zip(self._slices, self._members, strict=True):
            carried, fitted = fit_slice(self._heston, self._carried[-1], piece, self._nodes)
            self._carried.append(carried)
            self.vols[own] = np.asarray(fitted)[: len(own)]

    def _rows(self) -> tuple[np.ndarray, list[tuple[int, float, np.ndarray]]]:
        """The local volatility's log(S/S₀); and for each of its rows the expiry's number, the time and log(S/F)."""
        logs = _working(_gathered(self._width, self._reach, 2 * _TABLE_CELLS))
        times = ((number, time) for number, start, end in self._periods() for time in _sides(start, end))
        return logs, [(number, time, _working(logs - self._growth(time))) for number, time in times]

    def local_volatility(self) -> Leverage:
        """As a table of the same kind as the leverage."""
        logs, rows = self._rows()
        values = [
            _volatility(self._slices[at].shape, self._carried[at + 1].spline, self._heston, x) for at, _, x in rows
        ]
        spots = self._market.spot * np.exp(logs.astype(float))
        return Leverage(times=[row[1] for row in rows], spots=spots, values=np.array(values, float))

    def pull_back_local(self, by_table: np.ndarray) -> Slopes:
        """`pull_back`, from slopes in the table of `local_volatility`."""
        by_heston, by_spline = np.zeros_like(as_vector(self._heston)), np.zeros((len(self._slices), KNOTS))
        rows = self._rows()[1]
        for (at, _, x), slopes in zip(rows, _working(by_table.reshape(len(rows), -1)), strict=True):
            given = self._slices[at].shape, self._carried[at + 1].spline, self._heston, x
            spline, model = _pull_back_volatility(*given, slopes)
            by_heston += as_vector(model)
            by_spline[at] += np.asarray(spline)
        return self._pull_back_splines(by_heston, by_spline)

    def _growth(self, time: float) -> float:
        """log(F/S₀). A dividend counts from its own date exactly, since the table's rows do."""
        paid = sum(np.log(kept) for date, kept in self._dividends.items() if date < time)
        return float(carry(self._market, time, np) + paid)

    def _periods(self) -> list[tuple[int, float, float]]:
        """The spans over which the table is constant, each with the number of its expiry."""
        periods = []
        for number, piece in enumerate(self._slices):
            start, end = float(piece.shape.start), float(piece.shape.end)
            if start:
                edges = np.geomspace(start, end, int(np.ceil(np.log(end / start) / np.log(_GROWTH))) + 1)
            else:
                edges = end * np.append(0, np.linspace(1 / 12, 1, 9) ** 2)
            paid = [time for time in self._dividends if start < time < end * (1 - 1e-6)]
            apart = [edge for edge in edges[1:-1] if not np.isclose(edge, paid, rtol=1e-3).any()]
            for early, late in itertools.pairwise(sorted([start, *apart, *paid, end])):
                # The table is fixed in the spot while the forward moves, which must stay small beside the smile.
                moved = abs(carry(self._market, late, np) - carry(self._market, early, np))
                count = int(moved / (_FORWARD_STRIDE * float(piece.shape.deviation) * np.sqrt(late / end))) + 1
                periods += [
                    (number, *pair) for pair in itertools.pairwise(np.linspace(early, late, count + 1).tolist())
                ]
        return periods

    def _nodes_and_step(self, mixing: float, coarse: bool) -> tuple[Nodes, float]:
        last = self._slices[-1].shape.end
        low, top, stiffness = _rounded(
            np.asarray(_variance_lengths(self._heston, _working(mixing), last), float) + 1e-30
        )
        v = low * np.sinh(np.arcsinh(top / low) * np.linspace(0, 1, (_VARIANCE_CELLS + 1) // (1 + coarse)))
        x, table = (_gathered(self._width * _GATHERING, self._reach, cells) for cells in (_SPOT_CELLS, _TABLE_CELLS))
        return _working(Nodes(x, v, table)), max((1 + coarse) * _STIFFNESS / stiffness, float(last) / _MOST_STEPS)

    def leverage(
        self, mixing: float, report: Callable[[int, int], None] = lambda *_: None, coarse: bool = False
    ) -> Pass:
        """A `coarse` pass is good enough for derivatives. Its table has the same times and spots."""
        (nodes, longest), periods = self._nodes_and_step(mixing, coarse), self._periods()
        chunks, owners = [], []
        for row, (number, start, end) in enumerate(periods):
            count = int(np.ceil((end - start) / (longest * STEPS_PER_CHUNK)))
            for early, late in itertools.pairwise(np.linspace(start, end, count + 1)):
                due = [
                    kept
                    for date, kept in self._dividends.items()
                    if late == end and np.isclose(date, end, rtol=2e-6, atol=0)
                ]
                kept = np.prod(due) if self._dividends else None
                chunk = Chunk(early, late, self._growth((start + end) / 2), self._slices[number].shape, kept)
                chunks.append((number, _working(chunk)))
                owners.append(row)
        densities, squares = [_working(np.zeros((nodes.x.size, 1, nodes.v.size)))], []
        for done, (number, chunk) in enumerate(chunks, 1):
            density, square = advance_chunk(
                densities[-1], self._heston, self._carried[number + 1].spline, _working(mixing), chunk, nodes
            )
            densities.append(density)
            squares.append(np.asarray(square, float))
            report(done, len(chunks))

        # Each period has a row at both ends. Beyond the last expiry, the mean of the last third of the time holds.
        times = np.ravel([_sides(start, end) for _, start, end in periods])
        lengths, ends = np.array([(chunk.end - chunk.start, chunk.end) for _, chunk in chunks], float).T
        extra = -(len(times) + 1) % _ROWS + 1
        within = np.repeat(np.arange(len(periods)), 2)[:, None] == np.array(owners)
        averaging = np.concatenate([within, np.tile(ends > 2 / 3 * ends[-1], (extra, 1))]) * lengths
        averaging /= averaging.sum(axis=1, keepdims=True)
        times = np.append(times, np.linspace(1.001 * times[-1], min(2 * times[-1], 100), extra))
        table = Leverage(
            times=times,
            spots=self._market.spot * np.exp(nodes.table.astype(float)),
            values=np.sqrt(np.nan_to_num(averaging @ squares, nan=1.0)),
        )
        return Pass(mixing, nodes, chunks, densities[:-1], averaging, table)

    def pull_back(self, run: Pass, by_leverage: np.ndarray) -> Slopes:
        """From a value's slopes in the table, to those in what it was fitted to."""
        by_chunk = _working(run.averaging.T @ (by_leverage / (2 * run.leverage.values)))
        by_heston, by_spline = np.zeros_like(as_vector(self._heston)), np.zeros((len(self._slices), KNOTS))
        by_density = np.zeros_like(run.densities[0])
        for at in range(np.flatnonzero(np.append(True, by_chunk.any(axis=1)))[-1])[::-1]:
            number, chunk = run.chunks[at]
            given = (
                run.densities[at],
                self._heston,
                self._carried[number + 1].spline,
                _working(run.mixing),
                chunk,
                run.nodes,
            )
            by_density, model, spline = pull_back_chunk(*given, (by_density, by_chunk[at]))
            by_heston += as_vector(model)
            by_spline[number] += np.asarray(spline)
        return self._pull_back_splines(by_heston, by_spline)

    def _pull_back_splines(self, by_heston: np.ndarray, by_spline: np.ndarray) -> Slopes:
        by_quote, by_moneyness, later = np.zeros(len(self.vols)), 0.0, self._carried[0]
        for number in range(np.flatnonzero(np.append(True, by_spline.any(axis=1)))[-1])[::-1]:
            slopes = _working(Carried(later.time_value, np.asarray(later.spline) + by_spline[number]))
            fitted_from = self._heston, self._carried[number], self._slices[number], self._nodes
            model, later, quotes, moved = pull_back_slice(*fitted_from, self._carried[number + 1].spline, slopes)
            by_heston += as_vector(model)
            by_quote[self._members[number]] = np.asarray(quotes)[: len(self._members[number])]
            by_moneyness += float(moved)
        return Slopes(by_heston, by_quote, by_moneyness)


def _shares_kept(market: Market, expiries: np.ndarray) -> dict[float, float]:
    """For each date of a cash dividend, in order: the forward just after it over that just before."""
    if market.dividends is None:
        return {}
    kept, left = dict[float, float](), float(market.spot)
    for time, amount in sorted(
        zip(np.asarray(market.dividends.times), np.asarray(market.dividends.amounts), strict=True)
    ):
        if (due := expiries[falls_due(time, expiries, np)]).size and amount > 0:
            date, value = float(min(time, due[0])), amount * np.exp(-carry(market, time, np))
            kept[date], left = kept.get(date, 1.0) * (1 - value / left), left - value
    return kept


def _sides(start: float, end: float) -> tuple[float, float]:
    """A table is linear in time, so a step in it needs two rows close together."""
    return start + min(1e-5 * start, (end - start) / 2), end


@compiled
@with_default_promotion
def _volatility(shape: Shape, spline: jax.Array, heston: Heston, x: jax.Array) -> jax.Array:
    return jnp.minimum(jnp.sqrt(shape.variance(spline, heston, x)), 100.0)


@compiled
@with_default_promotion
def _pull_back_volatility(shape: Shape, spline: jax.Array, heston: Heston, x: jax.Array, slopes: jax.Array) -> tuple:
    return jax.vjp(lambda *both: _volatility(shape, *both, x), spline, heston)[1](slopes)


@compiled
@with_default_promotion
def _variance_lengths(heston: Heston, mixing: jax.Array, maturity: jax.Array) -> jax.Array:
    """The variance near which lines gather, the highest, and the rate at which it can fall to zero."""
    model = StochasticLocalVol.mixed(heston, mixing, None)
    spread = model.spread(maturity)
    typical = jnp.minimum(spread.mean_variance, jnp.sqrt(spread.mean_variance * model.v0))
    top = (1.5 * jnp.sqrt(spread.peak_variance) + 2.5 * spread.volatility_range) ** 2
    stiffness = 2 * model.coefficients(typical).variance_diffusion / typical**2
    return jnp.stack([jnp.maximum(_NEAR_ZERO * typical, 1e-6 * top), top, stiffness])

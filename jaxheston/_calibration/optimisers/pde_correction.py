"""Fit calls and puts that need a PDE, with a few of its prices and Fourier's derivatives.

The PDE's price differs from Fourier's by a defect, mostly early exercise, that moves slowly with the parameters. So
each round prices all quotes once, moves the European targets by the defect, and fits those. A tilt of the loss allows
for the defect's own slope, without which the rounds would settle beside the optimum and not on it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxheston._calibration.optimisers.minimise import NOISY, Outcome, Problem, evaluate_at, solve
from jaxheston._calibration.problem.least_squares import Objective
from jaxheston._calibration.problem.options import stand_in
from jaxheston._calibration.problem.parameters import Box, linear
from jaxheston._calibration.problem.penalties import Penalties
from jaxheston._calibration.problem.quote_rows import european_targets, lay_out
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._contracts.option import Option
from jaxheston._descriptions.market import Market
from jaxheston._execution.batch import Batch, label_rows
from jaxheston._execution.direct import Placement
from jaxheston._execution.inputs import prepared_inputs
from jaxheston._execution.run import run_batch
from jaxheston._methods.fourier import Fourier
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel
from jaxheston._models.parameters import with_values
from jaxheston._pricing.black_scholes import as_european, at_expiry
from jaxheston._pricing.price import PRICES

_MOST_ROUNDS = 8
_SETTLED = 1e-3  # the square of the last move, in standard errors
SLOPE_STEP = 0.04  # in a parameter's scale; wide, to span the noise of the exercise boundary
_MATERIAL = 1e-4  # of the strike. A solve whose defects are all smaller has no slope worth its cost


def model_prices(
    option: Option, model: FactorModel, market: Market, method: Method, index: np.ndarray | None = None
) -> np.ndarray:
    """`price` of a list of quotes, or of those at `index`, as a NumPy array."""
    contracts, _ = Batch.of(prepared_inputs(option, model, market))
    chosen = contracts if index is None else contracts.take(index)
    return run_batch(PRICES._replace(only_prices=False), chosen, method, Placement())["price"].astype(float)


class Corrected:
    """Groups of calls and puts, as European blocks whose targets can be moved."""

    def __init__(
        self,
        groups: Sequence[Quotes],
        weights: Sequence[np.ndarray],
        loss: str,
        methods: Sequence[Method],
        template: FactorModel,
    ) -> None:
        self._groups, self._methods, self._template = groups, methods, template
        parts = (european_targets(group, shares, loss) for group, shares in zip(groups, weights, strict=True))
        self._targets, self._ratios = zip(*parts, strict=True)
        self._edges = np.cumsum([len(group) for group in groups])[:-1]
        self.places = [places for _, places in self._laid_out(np.concatenate([group.price for group in groups]))]

    def _laid_out(self, prices: np.ndarray) -> list:
        method = stand_in(self._template)
        return [
            lay_out(as_european(q.option), at_expiry(q.option, q.market), targets._replace(price=own), method)
            for q, targets, own in zip(self._groups, self._targets, np.split(prices, self._edges), strict=True)
        ]

    def objective(self, prices: np.ndarray, penalties: Penalties) -> Objective:
        return Objective(tuple(block for block, _ in self._laid_out(prices)), self._template, penalties)

    def european(self, outcome: Outcome) -> np.ndarray:
        return np.concatenate([table[at] for table, at in zip(outcome.prices, self.places, strict=True)]).astype(float)

    def true_prices(self, parameters: np.ndarray, european: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
        """By each group's own method, for the `wanted` quotes. The others keep their `european` price."""
        model, prices = with_values(self._template, parameters), european.copy()
        masks = np.split(np.ones(len(prices), bool) if wanted is None else wanted, self._edges)
        for q, method, mask, own in zip(self._groups, self._methods, masks, np.split(prices, self._edges), strict=True):
            if mask.any() and not isinstance(method, Fourier):
                own[mask] = model_prices(q.option, model, q.market, method, np.flatnonzero(mask))
        return prices

    def moved_targets(self, european: np.ndarray, true: np.ndarray) -> np.ndarray:
        """The targets against which the European prices have the errors that the true ones have against the quotes."""
        parts = zip(self._groups, self._ratios, np.split(true, self._edges), strict=True)
        return european - np.concatenate([ratio * (own - quotes.price) for quotes, ratio, own in parts])

    def target_slopes(
        self, objective: Objective, box: Box, parameters: np.ndarray, european: np.ndarray, true: np.ndarray
    ) -> dict[int, np.ndarray]:
        """How `moved_targets` change with each free parameter's scale. Empty if no defect is material."""
        kind, maturity, strike = (
            np.concatenate([getattr(q.option, name) for q in self._groups]) for name in ("kind", "maturity", "strike")
        )
        solves = label_rows((kind, maturity), len(kind))
        wanted, slopes = np.isin(solves, solves[np.abs(true - european) > _MATERIAL * strike]), {}
        for index in np.flatnonzero(box.free & wanted.any()).tolist():
            moved, step = box.nudged(parameters, index, SLOPE_STEP)
            other = self.european(evaluate_at(objective, box, moved))
            change = self.moved_targets(other, self.true_prices(moved, other, wanted)) - self.moved_targets(
                european, true
            )
            slopes[index] = wanted * change / step
        return slopes

    def fit(
        self,
        start: np.ndarray,
        box: Box,
        penalties: Penalties,
        max_steps: int,
        report: Callable[[int, float], None] | None,
    ) -> Outcome:
        """Its `prices` are the true ones of each group, in the quotes' order."""
        objective = self.objective(np.concatenate([group.price for group in self._groups]), penalties)
        proposal, slopes, history, best = evaluate_at(objective, box, start), None, [], None
        for count in range(1, min(max_steps, _MOST_ROUNDS) + 1):
            parameters, european = proposal.parameters, self.european(proposal)
            true = self.true_prices(parameters, european)
            targets = self.moved_targets(european, true)
            objective = self.objective(targets, penalties)
            here = evaluate_at(objective, box, parameters)
            if slopes is None:
                slopes = self.target_slopes(objective, box, parameters, european, true)
            tilt = np.zeros_like(penalties.tilt)
            for index, slope in slopes.items():
                moved = evaluate_at(self.objective(targets + SLOPE_STEP * slope, penalties), box, parameters)
                tilt[index] = (moved.value - here.value) / SLOPE_STEP
            tilted = penalties._replace(tilt=tilt, anchor=linear(parameters, box.logs).astype(tilt.dtype))
            proposal = solve(Problem(objective._replace(penalties=tilted), box, [parameters]))
            gain = here.value - proposal.value
            if best is None or here.value < best.value:
                converged = gain <= NOISY[1] * here.value + NOISY[2]
                best = here._replace(prices=tuple(np.split(true, self._edges)), converged=converged)
            history.append(best.value)
            if report is not None:
                report(count, best.value)
            if not gain > _SETTLED * here.value / len(true) + NOISY[2] / 100 or here.value > best.value:
                break
        assert best is not None
        return best._replace(history=np.array(history))

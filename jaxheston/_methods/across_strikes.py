"""Share solves among strikes under cash dividends.

Dividends D tie a solve to the strike, but only through D/K, on which the price depends smoothly at a fixed S/K.
So a few solves, at Chebyshev points of 1/K, serve any number of strikes. For concrete inputs, what they miss gets more.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._models.interface import FactorModel, has_leverage

_GREEK_TOLERANCE = 400  # times the price's, relative to the Greek's own size: 0.2% at standard accuracy


def can_interpolate(rules: Rules, model: FactorModel, market: Market) -> bool:
    """Whether only the dividends keep strikes from sharing a solve."""
    return market.dividends is not None and rules.is_call_or_put and rules.watch is None and not has_leverage(model)


class Span(NamedTuple):
    """Strikes, each with the range of 1/K that it is interpolated in. Points run from −1 to 1 across that."""

    strikes: AnyNumbers
    middle: jax.Array
    half: AnyNumbers

    def nodes(self, points: np.ndarray) -> AnyNumbers:
        """The strikes to solve for, along a last axis."""
        return 1 / (self.middle[..., None] + self.half[..., None] * points)

    def weights(self, points: np.ndarray) -> AnyNumbers:
        """Of the polynomial through the points, shaped (strikes, points)."""
        position, own = (1 / self.strikes - self.middle) / self.half, np.eye(len(points))
        factors = (position[:, None, None] - points) / (points[:, None] - points + own)
        return (factors * (1 - own) + own).prod(axis=-1)


def interpolate_strikes(
    span: Span, points: np.ndarray, samples: dict[str, Any], labels: np.ndarray, tolerance: float
) -> tuple[dict[str, Any], np.ndarray]:
    """The results at the strikes, and the last terms of their series over the most that can be trusted."""
    to_terms, weights = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1)), span.weights(points)
    found, tails, excess = {}, {}, np.zeros(len(labels))
    for name, values in samples.items():
        found[name] = np.einsum("cp,cp...->c...", np.abs(weights) if name == "error" else weights, values)
        tails[name] = np.einsum(
            "t,tc...->c...", [0.25, 1.0], np.abs(np.einsum("tp,cp...->tc...", to_terms[-2:], values))
        )
        if name not in ("price", "error"):
            largest = np.zeros((labels.max() + 1, *found[name].shape[1:]))
            np.maximum.at(largest, labels, np.abs(found[name]))
            limit = _GREEK_TOLERANCE * tolerance * (np.abs(found[name]) + largest[labels] / 4) + 1e-12
            excess = np.maximum(excess, (tails[name] / limit).reshape(len(excess), -1).max(axis=1, initial=0))
    # At a fixed S/K the price moves one way with the dividends, so it cannot leave the range of its samples.
    found["price"] = np.clip(found["price"], samples["price"].min(axis=1), samples["price"].max(axis=1))
    if "error" in found:
        found["error"] += 2 * tails["price"]
    return found, np.nan_to_num(np.maximum(excess, tails["price"] / (tolerance * span.strikes)), nan=np.inf)

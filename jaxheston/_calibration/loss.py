"""The calibration loss."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._calibration import volatilities
from jaxheston._calibration.objective import Block, as_vector, build_block, linearise
from jaxheston._calibration.quotes import Quotes, quoted_vols
from jaxheston._descriptions.model import Heston
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import NON_NEGATIVE, check_choice, check_type, require
from jaxheston._methods.fd.adi import ADI
from jaxheston._methods.fourier import Fourier
from jaxheston._methods.method import Method, check_method
from jaxheston._pricing.compilation import compiled
from jaxheston._pricing.inputs import with_default_promotion

FOURIER = Fourier(nodes=64)  # good to about 1e-9 of the strike, far below any spread
DEFAULT_PRIOR_WEIGHT = 1e-5


class Penalties(NamedTuple):
    feller: Numbers
    prior: Numbers
    prior_weight: Numbers

    def residuals(self, parameters: jax.Array) -> jax.Array:
        _, kappa, theta, sigma, _ = parameters
        excess = jnp.maximum(sigma**2 - 2 * kappa * theta, 0.0)
        now, before = (jnp.append(jnp.log(p[:4] + 1e-12), p[4]) for p in (parameters, self.prior))
        return jnp.append(jnp.sqrt(self.prior_weight) * (now - before), jnp.sqrt(self.feller) * excess)


class Quadratic(NamedTuple):
    """A sum of squares, with its gradient and Gauss-Newton Hessian."""

    value: jax.Array
    gradient: jax.Array
    curvature: jax.Array


def sum_of_squares(residuals: jax.Array, jacobian: jax.Array) -> Quadratic:
    both = jnp.concatenate([residuals.reshape(-1, 1), jacobian.reshape(residuals.size, -1)], axis=1)
    gram = jnp.matmul(both.T, both, precision=lax.Precision.HIGHEST)
    return Quadratic(gram[0, 0], 2 * gram[0, 1:], 2 * gram[1:, 1:])


class Objective(NamedTuple):
    """The part of a `Loss` whose shapes do not depend on the number of quotes."""

    blocks: tuple[Block, ...]
    penalties: Penalties

    @with_default_promotion
    def quadratics(self, parameters: jax.Array) -> tuple[Quadratic, Quadratic, list[tuple[jax.Array, jax.Array]]]:
        """For the whole loss and for the quotes alone; and each block's prices and misses."""
        parts, tables = [], []
        for block in self.blocks:
            (prices, misses, jacobian), weight = linearise(block, parameters), block.rows[2].weight
            parts.append(sum_of_squares(weight * misses, weight[..., None] * jacobian))
            tables.append((prices, misses))
        data = jax.tree.map(lambda *terms: sum(terms), *parts)
        penalty = sum_of_squares(self.penalties.residuals(parameters), jax.jacfwd(self.penalties.residuals)(parameters))
        return jax.tree.map(jnp.add, data, penalty), data, tables

    def value(self, parameters: jax.Array) -> jax.Array:
        terms = [_weighted_misses(block, parameters) for block in self.blocks]
        return sum((jnp.sum(term**2) for term in terms), jnp.sum(self.penalties.residuals(parameters) ** 2))


# Reverse mode cannot pass a loop of traced length. With five parameters, tangents are as cheap.
@jax.custom_jvp
def _misses(block: Block, parameters: jax.Array) -> jax.Array:
    return linearise(block, parameters, with_jacobian=False).misses


@_misses.defjvp
def _misses_tangent(primals: tuple[Block, jax.Array], tangents: tuple[Any, jax.Array]) -> tuple[jax.Array, jax.Array]:
    _, misses, jacobian = linearise(*primals)
    return misses, jnp.sum(jacobian * tangents[1][None, None], axis=-1)


@compiled
def _weighted_misses(block: Block, parameters: jax.Array) -> jax.Array:
    return block.rows[2].weight * _misses(block, parameters)


def as_groups(quotes: Quotes | Sequence[Quotes]) -> tuple[Quotes, ...]:
    groups = tuple(quotes) if isinstance(quotes, list | tuple) and quotes else (quotes,)
    for group in groups:
        check_type("quotes, which read_quotes makes from a file or a DataFrame,", group, Quotes)
    return groups


def suits_fourier(quotes: Quotes) -> bool:
    option = quotes.option
    return (
        volatilities.has_closed_form(option, quotes.market) and option.barrier is None and not callable(option.payoff)
    )


def resolve_weights(groups: tuple[Quotes, ...], weights: Numbers | str | None, loss: str) -> list[np.ndarray]:
    """Each group's weights, which sum to 1 over all groups."""
    total = sum(map(len, groups))
    if isinstance(weights, str):
        check_choice("weights, unless it is an array,", weights, ("equal", "spread"))
        weights = np.concatenate([_spread_weights(group, loss) for group in groups]) if weights == "spread" else None
    weights = np.ones(total) if weights is None else require("weights", np.ravel(weights) * 1, NON_NEGATIVE)
    if weights.size != total or not weights.any():
        raise ValueError(f"weights needs one number for each of the {total} quotes, not all zero; got {weights.size}.")
    return np.split(weights / weights.sum(), np.cumsum([len(group) for group in groups])[:-1])


def _spread_weights(quotes: Quotes, loss: str) -> np.ndarray:
    if quotes.bid is None:
        raise ValueError("weights='spread' (--weights spread) needs bids and asks, and these quotes have none.")
    spread = (quotes.ask - quotes.bid) / quotes.market.spot
    if loss == "vol":
        vegas = volatilities.black_vegas(np.nan_to_num(quoted_vols(quotes), nan=0.2), quotes.option, quotes.market)
        spread = (quotes.ask - quotes.bid) / np.maximum(vegas, 1e-12)
    # The floor keeps a locked market from taking all the weight.
    return 1 / np.maximum(spread, max(np.median(spread) / 4, 1e-8)) ** 2


@jax.tree_util.register_pytree_node_class
class Loss:
    """The function that `calibrate` minimises: `loss(model)` is a weighted mean square plus penalties.

    It is differentiable in the model and works under `jit`, for loops of your own.

    method: by default `Fourier` for European quotes and `ADI` for the rest.
    loss: "vol" for residuals in implied volatility, or "price" for prices over the spot.
    weights: a number per quote, or "spread" for the inverse square of the bid-ask spread.
    feller_penalty: the weight on max(σ² − 2κθ, 0)².
    prior, prior_weight: a pull toward an earlier model, on the squared changes in ρ and in the logs of the rest.
    """

    def __init__(
        self,
        quotes: Quotes | Sequence[Quotes],
        *,
        method: Method | None = None,
        loss: str = "vol",
        weights: Numbers | str | None = None,
        feller_penalty: float = 0.0,
        prior: Heston | None = None,
        prior_weight: float = DEFAULT_PRIOR_WEIGHT,
    ) -> None:
        check_choice("loss", loss, ("vol", "price"))
        if method is not None:
            check_method(method)
        groups, built = as_groups(quotes), []
        for group, shares in zip(groups, resolve_weights(groups, weights, loss), strict=True):
            chosen = method or (FOURIER if suits_fourier(group) else ADI())
            built.append(build_block(group, shares, loss, chosen))
        if prior is not None:
            check_type("prior", prior, Heston)
        penalties = Penalties(
            require("feller_penalty", feller_penalty, NON_NEGATIVE),
            np.ones(5) if prior is None else np.asarray(as_vector(prior)),
            require("prior_weight", prior_weight, NON_NEGATIVE) * (prior is not None),
        )
        penalties = jax.tree.map(functools.partial(np.asarray, dtype=jnp.result_type(float)), penalties)
        self._objective = Objective(tuple(block for block, _ in built), penalties)
        self._layouts = tuple(layout for _, layout in built)

    def __call__(self, model: Heston) -> jax.Array:
        return self._objective.value(as_vector(model))

    def residuals(self, model: Heston) -> jax.Array:
        """Model minus market for each quote, times the root of its weight. Without penalties."""
        pairs = zip(self._objective.blocks, self._layouts, strict=True)
        return jnp.concatenate([layout.gather(_weighted_misses(block, as_vector(model))) for block, layout in pairs])

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        return (self._objective, self._layouts), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, Any]) -> "Loss":
        loss = object.__new__(cls)
        loss._objective, loss._layouts = children
        return loss

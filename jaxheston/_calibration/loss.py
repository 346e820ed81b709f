"""The calibration loss."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._calibration.objective import Objective, Penalties, weighted_misses
from jaxheston._calibration.quotes.quotes import Quotes, as_groups
from jaxheston._calibration.quotes.weights import resolve_weights
from jaxheston._calibration.residuals import as_vector, build_block
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import NON_NEGATIVE, check_choice, require_one
from jaxheston._methods.fd.steppers.adi import ADI
from jaxheston._methods.fourier import Fourier
from jaxheston._methods.method import Method, check_method
from jaxheston._models.heston import Heston, check_one_model
from jaxheston._pricing.black_scholes import has_closed_form

FOURIER = Fourier(nodes=64)  # good to about 1e-9 of the strike, far below any spread
DEFAULT_PRIOR_WEIGHT = 1e-5


def _suits_fourier(quotes: Quotes) -> bool:
    option = quotes.option
    return has_closed_form(option, quotes.market) and option.barrier is None and not callable(option.payoff)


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
            chosen = method or (FOURIER if _suits_fourier(group) else ADI())
            built.append(build_block(group, shares, loss, chosen))
        if prior is not None:
            check_one_model("prior", prior)
        penalties = Penalties(
            require_one("feller_penalty", feller_penalty, NON_NEGATIVE),
            np.ones(5) if prior is None else np.asarray(as_vector(prior)),
            require_one("prior_weight", prior_weight, NON_NEGATIVE) * (prior is not None),
        )
        penalties = jax.tree.map(functools.partial(np.asarray, dtype=jnp.result_type(float)), penalties)
        self._objective = Objective(tuple(block for block, _ in built), penalties)
        self._places = tuple(places for _, places in built)

    def __call__(self, model: Heston) -> jax.Array:
        check_one_model("model", model)
        return self._objective.value(as_vector(model))

    def residuals(self, model: Heston) -> jax.Array:
        """Model minus market for each quote, times the root of its weight. Without penalties."""
        check_one_model("model", model)
        pairs = zip(self._objective.blocks, self._places, strict=True)
        return jnp.concatenate([weighted_misses(block, as_vector(model)).ravel()[places] for block, places in pairs])

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        return (self._objective, self._places), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, Any]) -> "Loss":
        loss = object.__new__(cls)
        loss._objective, loss._places = children
        return loss

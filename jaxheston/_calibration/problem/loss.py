"""The calibration loss."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxheston._calibration.problem.least_squares import Objective, weighted_errors
from jaxheston._calibration.problem.parameters import Box, as_vector
from jaxheston._calibration.problem.penalties import Penalties, toward
from jaxheston._calibration.problem.quote_rows import build_block
from jaxheston._calibration.quotes.quotes import Quotes, as_groups
from jaxheston._calibration.quotes.weights import resolve_weights
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import NON_NEGATIVE, check_choice, require_one
from jaxheston._execution.inputs import in_working_precision, sanitised
from jaxheston._execution.programs import compiled
from jaxheston._methods.fd.steppers.adi import ADI
from jaxheston._methods.fourier import Fourier
from jaxheston._methods.method import Method, check_method
from jaxheston._models.interface import FactorModel, check_one_model, defines, has_leverage, named_values
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.black_scholes import has_closed_form

FOURIER = Fourier(nodes=64)  # good to about 1e-9 of the strike, far below any spread
ROUGH = Fourier(nodes=64, _rough=True)  # for a first fit, which the model's own method then corrects
DEFAULT_PRIOR_WEIGHT = 1e-5


def stand_in(model: FactorModel) -> Fourier:
    return ROUGH if model._inexact_unless_zero() else FOURIER


def is_exact(model: FactorModel, box: Box) -> bool:
    """Whether `Fourier` prices it at every point of the box."""
    may_be_nonzero = dict(zip(named_values(model), (box.lower != 0) | (box.upper != 0), strict=True))
    return defines(model, "characteristic_exponent") and not any(map(may_be_nonzero.get, model._inexact_unless_zero()))


def default_method(quotes: Quotes) -> Method:
    option = quotes.option
    plain = has_closed_form(option, quotes.market) and option.barrier is None and not callable(option.payoff)
    return FOURIER if plain else ADI()


def check_loss_options(
    method: Method | None, loss: str, feller_penalty: float, prior: FactorModel | None, prior_weight: float
) -> None:
    check_choice("loss", loss, ("vol", "price"))
    if method is not None:
        check_method(method)
    if prior is not None:
        check_one_model("prior", prior)
    require_one("feller_penalty", feller_penalty, NON_NEGATIVE)
    require_one("prior_weight", prior_weight, NON_NEGATIVE)


@jax.tree_util.register_pytree_node_class
class Loss:
    """The function that `calibrate` minimises: `loss(model)` is a weighted mean square plus penalties.

    It is differentiable in the model and works under `jit`, for loops of your own.

    Args:
        method: by default `Fourier` for European quotes and `ADI` for the rest.
        loss: "vol" for residuals in implied volatility, or "price" for prices over the spot.
        weights: a number per quote, or "spread" for the inverse square of the bid-ask spread.
        feller_penalty: the weight on max(σ² − 2κθ, 0)².
        prior: an earlier model to stay close to.
        prior_weight: the weight on the squared changes from it, in the logs of positive parameters
            and in the others themselves.
    """

    def __init__(
        self,
        quotes: Quotes | Sequence[Quotes],
        *,
        method: Method | None = None,
        loss: str = "vol",
        weights: Numbers | str | None = None,
        feller_penalty: float = 0.0,
        prior: FactorModel | None = None,
        prior_weight: float = DEFAULT_PRIOR_WEIGHT,
    ) -> None:
        check_loss_options(method, loss, feller_penalty, prior, prior_weight)
        groups = as_groups(quotes)
        pairs = zip(groups, resolve_weights(groups, weights, loss), strict=True)
        built = (build_block(group, shares, loss, method or default_method(group)) for group, shares in pairs)
        self._blocks, self._places = zip(*built, strict=True)
        self._terms = float(feller_penalty), prior, float(prior_weight)

    def _objective(self, model: FactorModel) -> tuple[Objective, jax.Array, jax.Array]:
        """With the model's vector, and a factor that is NaN if the model is invalid."""
        check_one_model("model", model)
        if has_leverage(model):
            raise ValueError("Loss takes no model with a leverage function. Use calibrate(quotes, model='slv').")
        for block in self._blocks:
            block.method._check_model(model)
        (model, valid), (feller, prior, weight) = sanitised(in_working_precision(model)), self._terms
        penalties = Penalties.of(feller, toward(prior, weight, model, jnp), xp=jnp)
        return Objective(self._blocks, model, penalties), as_vector(model, jnp), jnp.where(valid, 1.0, jnp.nan)

    def __call__(self, model: FactorModel) -> jax.Array:
        check_one_model("model", model)
        return _value(
            self.tree_unflatten(None, (self._blocks, None, self._terms)), model._prepared()
        )  # places vary in length

    def residuals(self, model: FactorModel) -> jax.Array:
        """Model minus market for each quote, times the root of its weight. Without penalties."""
        objective, parameters, factor = with_default_promotion(self._objective)(model)
        tables = (weighted_errors(block, objective.template, parameters) for block in self._blocks)
        return factor * jnp.concatenate([table.ravel()[at] for table, at in zip(tables, self._places, strict=True)])

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self._blocks, self._places, self._terms), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, ...]) -> "Loss":
        loss = object.__new__(cls)
        loss._blocks, loss._places, loss._terms = children
        return loss


@compiled
@with_default_promotion
def _value(loss: Loss, model: FactorModel) -> jax.Array:
    objective, parameters, factor = loss._objective(model)
    return factor * objective.value(parameters)

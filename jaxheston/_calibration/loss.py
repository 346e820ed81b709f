"""The calibration loss, and its minimum, as functions that JAX can transform."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxheston._calibration.optimisers import optax_loop
from jaxheston._calibration.optimisers.minimise import DEFAULT_OPTIMIZER, DEFAULT_STEPS, EXACT, NOISY
from jaxheston._calibration.problem.least_squares import Quadratic, response_of_optimum, sum_of_squares
from jaxheston._calibration.problem.options import DEFAULT_PRIOR_WEIGHT, check_loss_options, default_method
from jaxheston._calibration.problem.parameters import Box, as_vector, box_and_held
from jaxheston._calibration.problem.penalties import Penalties, toward
from jaxheston._calibration.problem.quote_rows import (
    Targets,
    european_targets,
    interpolates_strikes,
    quote_errors,
    row_prices,
)
from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.quotes import Quotes, as_groups
from jaxheston._calibration.quotes.weights import resolve_weights
from jaxheston._contracts.option import Option, is_vanilla
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.pytree import unchecked
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.inputs import Inputs, in_working_precision, sanitised
from jaxheston._execution.programs import compiled
from jaxheston._execution.task import Job, Results, Solve
from jaxheston._execution.traced import Identities, identities, run_traced
from jaxheston._methods.fd.adi import ADI
from jaxheston._methods.fd.forward import forward_method
from jaxheston._methods.fourier import Fourier
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel, check_one_model, defines, has_leverage
from jaxheston._models.parameters import named_values, with_values
from jaxheston._numerics.precision import working_precision
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.black_scholes import has_closed_form


class _Group(NamedTuple):
    option: Option
    market: Market
    targets: Targets
    method: Method


@jax.tree_util.register_pytree_node_class
class Loss:
    """The function that `calibrate` minimises: `loss(model)` is a weighted mean square plus penalties.

    It is differentiable in the model and in the quotes, and works under `jit`, for loops of your own. It takes any
    model, one with a neural network for a leverage too.

    Args:
        quotes: one `Quotes` or several.
        method: by default `Fourier` where that is exact, and otherwise `ADI`.
        loss: "vol" for residuals in implied volatility, or "price" for prices over the spot.
        weights: a number per quote, or "spread" for the inverse square of the bid-ask spread.
        feller_penalty: the weight on max(σ² − 2κθ, 0)².
        prior: an earlier model to stay close to.
        prior_weight: the weight on the squared changes from it, in the logs of positive parameters
            and in the others themselves.
    """

    @with_default_promotion
    def __init__(
        self,
        quotes: Quotes | Sequence[Quotes],
        *,
        method: Method | None = None,
        loss: str = "vol",
        weights: ArrayLike | str | None = None,
        feller_penalty: float = 0.0,
        prior: FactorModel | None = None,
        prior_weight: float = DEFAULT_PRIOR_WEIGHT,
    ) -> None:
        check_loss_options(method, loss, feller_penalty, prior, prior_weight)
        groups = as_groups(quotes)
        pairs = zip(groups, resolve_weights(groups, weights, loss), strict=True)
        self._groups = tuple(_group(own, shares, loss, method or default_method(own)) for own, shares in pairs)
        self._terms = feller_penalty * 1.0, prior, prior_weight * 1.0
        # Which quotes share a solve must still be known when the loss is an argument of a compiled function.
        self._known = tuple(_shared_structure(group) for group in self._groups)
        self._is_chosen = method is not None

    def __call__(self, model: FactorModel) -> jax.Array:
        return _value(self, self._checked("model", model))

    def residuals(self, model: FactorModel) -> jax.Array:
        """Model minus market for each quote, times the root of its weight. Without penalties."""
        return _residuals(self, self._checked("model", model))

    def minimise(
        self,
        initial: FactorModel,
        *,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        fixed: Mapping[str, float] | Collection[str] | None = None,
    ) -> FactorModel:
        """The model that minimises the loss, by Levenberg-Marquardt steps from `initial`. A leverage stays as it is.

        It works under `jit`, `vmap` and `grad`. Its derivatives come from the implicit function theorem, with a
        parameter that is on a bound staying there. `bounds` and `fixed` are as for `calibrate`. If the search does
        not converge, that is an error, or NaN under a trace.
        """
        template = self._checked("initial", initial)
        box, held = box_and_held(initial, bounds, fixed)
        found = _minimise(tuple(held.tolist()), self, template, box)
        if not is_traced(found) and np.isnan(found).any():
            raise ValueError("The search did not converge from this start. Try another, or use calibrate.")
        return with_values(initial, found)

    def _checked(self, label: str, model: FactorModel) -> FactorModel:
        check_one_model(label, model)
        model = model._prepared()
        for group in self._groups:
            self._method(group, model)._check(*Inputs(group.option, model, group.market).outlined)
        return model

    def _method(self, group: _Group, model: FactorModel) -> Method:
        has_fourier = defines(model, "characteristic_exponent") and not (
            has_leverage(model) or model._inexact_unless_zero()
        )
        method = group.method if self._is_chosen or has_fourier else ADI()
        # Unlike `price`, it need not agree with the Greeks' solve, so even a few strikes go forward.
        return forward_method(method, *Inputs(group.option, model, group.market).outlined) or method

    def _errors(self, model: FactorModel) -> jax.Array:
        found = []
        for group, known in zip(self._groups, self._known, strict=True):
            inputs, method = in_working_precision(Inputs(group.option, model, group.market)), self._method(group, model)
            job = Job((_prices,), shares=(Known.STRIKE,) * interpolates_strikes(inputs, method))
            prices = run_traced(job, inputs, method, known)[0]["price"]
            errors = quote_errors(inputs, jnp.nan_to_num(prices), group.targets, method, maybe_sharded=True)
            found.append(group.targets.weight * errors + 0 * prices)
        return jnp.concatenate(found)

    def _with_penalties(self, model: FactorModel) -> jax.Array:
        if not named_values(model):
            return self._errors(model)
        harmless, (feller, prior, weight) = sanitised(in_working_precision(model))[0], self._terms
        penalties = Penalties.of(feller, toward(prior, weight, harmless, jnp), xp=jnp)
        return jnp.append(self._errors(model), penalties.residuals(harmless, as_vector(harmless, jnp)))

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return (self._groups, self._terms), (self._known, self._is_chosen)

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[Any, ...]) -> "Loss":
        loss = object.__new__(cls)
        (loss._groups, loss._terms), (loss._known, loss._is_chosen) = children, static
        return loss


def _group(quotes: Quotes, weights: np.ndarray, kind: str, method: Method) -> _Group:
    option, market = quotes.option, quotes.market
    if is_traced(quotes.implied_vol) and is_vanilla(option) and has_closed_form(option, market):
        # Both are leaves, and a derivative belongs to the volatility.
        quotes = unchecked(quotes, price=volatilities.black_prices(quotes.implied_vol, option, market))
    targets, ratio = european_targets(quotes, weights, kind)
    return _Group(option._prepared(), market._prepared(), targets._replace(slope=ratio * targets.slope), method)


def _shared_structure(group: _Group) -> Identities:
    """As ranks, so that quotes with the same pattern of expiries share a program."""
    found = identities(Inputs(group.option, None, group.market))  # type: ignore[arg-type]
    ranks = {path: np.unique(values, return_inverse=True)[1] for path, values in found}
    return tuple((path, tuple(own.tolist())) for path, own in ranks.items())


def _prices(solve: Solve) -> tuple[Results, None]:
    return {"price": row_prices(solve)}, None


@compiled
@with_default_promotion
def _residuals(loss: Loss, model: FactorModel) -> jax.Array:
    return loss._errors(model)


@compiled
@with_default_promotion
def _value(loss: Loss, model: FactorModel) -> jax.Array:
    return jnp.sum(loss._with_penalties(model) ** 2)


class _Search(NamedTuple):
    """The loss as a function of one vector, as the optimiser's loop takes it."""

    loss: Loss
    template: FactorModel
    held: Any  # the parameters that keep the template's values
    blocks: tuple[()] = ()

    def whole(self, parameters: jax.Array) -> jax.Array:
        return jnp.where(self.held, as_vector(self.template, jnp), parameters)

    def residuals(self, parameters: jax.Array) -> jax.Array:
        return self.loss._with_penalties(with_values(self.template, self.whole(parameters)))

    def value(self, parameters: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(parameters) ** 2)

    def quadratics(self, parameters: jax.Array) -> tuple[Quadratic, Quadratic, tuple[()]]:
        jacobian, residuals = jax.jacfwd(lambda at: (self.residuals(at),) * 2, has_aux=True)(parameters)
        return (*[sum_of_squares(residuals, jacobian)] * 2, ())  # type: ignore[return-value]


@functools.partial(compiled, static_argnums=(0,))
@with_default_promotion
def _minimise(held: tuple[bool, ...], loss: Loss, template: FactorModel, box: Box) -> jax.Array:
    is_analytic = all(isinstance(loss._method(group, template), Fourier) for group in loss._groups)
    is_exact = is_analytic and working_precision() == np.float64
    target, acceptable, noise = EXACT if is_exact else NOISY
    stopping = optax_loop.Stopping(target * 1e-4**is_exact, max(acceptable, NOISY[1]), noise, 4, DEFAULT_STEPS)

    @jax.custom_jvp
    def optimum(loss: Loss, template: FactorModel, box: Box) -> jax.Array:
        search, z = _Search(loss, template, np.array(held)), box.coordinates(as_vector(template, jnp), jnp)
        first = optax_loop.start(DEFAULT_OPTIMIZER, DEFAULT_STEPS, search, z)
        last = optax_loop.advance(DEFAULT_OPTIMIZER, search, box, stopping, first, DEFAULT_STEPS)
        return last.best.parameters * jnp.where(last.converged, 1.0, jnp.nan)

    @optimum.defjvp
    @with_default_promotion
    def by_the_implicit_function(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        def gradient(loss: Loss, template: FactorModel, parameters: jax.Array) -> jax.Array:
            return jax.grad(_Search(loss, template, np.array(held)).value)(parameters)

        found, box = optimum(*primals), primals[2]
        forcing = jax.jvp(lambda loss, template: gradient(loss, template, found), primals[:2], tangents[:2])[1]
        hessian, scales = jax.jacfwd(gradient, 2)(*primals[:2], found), jnp.where(box.logs, found, 1.0)
        free = box.free & ~box.on_bound(lax.stop_gradient(found), jnp)
        return found, scales * response_of_optimum(scales[:, None] * hessian * scales, scales * forcing, free, jnp)

    return _Search(loss, template, np.array(held)).whole(optimum(loss, template, box))

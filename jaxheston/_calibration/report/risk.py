"""The risk to each quote, by differentiating through the optimum of a fit."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._calibration.local.fitting import surface_of
from jaxheston._calibration.optimisers.pde_correction import SLOPE_STEP, Corrected
from jaxheston._calibration.problem.least_squares import Objective
from jaxheston._calibration.problem.loss import default_method, is_exact
from jaxheston._calibration.problem.parameters import as_vector
from jaxheston._calibration.problem.penalties import Penalties
from jaxheston._calibration.problem.quote_rows import build_block, linearise
from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._calibration.report.fit import Fit, Recipe
from jaxheston._contracts.interface import Contract
from jaxheston._contracts.option import is_vanilla
from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import unchecked
from jaxheston._descriptions.validation import check_type, is_traced
from jaxheston._execution.cores import together
from jaxheston._execution.devices import on_host
from jaxheston._execution.programs import compiled
from jaxheston._methods.fd.steppers.adi import ADI
from jaxheston._methods.fourier import Fourier
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel, defines, named_values
from jaxheston._models.leverage import Leverage
from jaxheston._models.local_vol import LocalVol
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.black_scholes import as_european
from jaxheston._pricing.greeks import greeks

_WIDE_STEP = 5e-3  # in a parameter's scale, for second derivatives through a PDE or in single precision
_UNNOTICED = 1e-12  # an eigenvalue of JᵀJ, over the largest
_FELT = 1e-4  # the share of a price's gradient along such directions
_PULL_BACKS: weakref.WeakKeyDictionary[Fit, dict[Any, Callable[[np.ndarray], np.ndarray]]] = weakref.WeakKeyDictionary()


def quote_risk(option: Contract, fit: Fit, method: Method | None = None) -> jax.Array:
    """The change in the option's price per unit of each quote's implied volatility, if the model were fitted again.

    It has the option's batch shape, plus a last axis in the order of `fit.quotes`. Forwards, rates, weights and the
    mixing stay as they are. A quote that has no volatility, such as a barrier's, gets NaN.
    """
    check_risk_is_known(fit)
    if any(map(is_traced, jax.tree.leaves(option))):
        raise ValueError("quote_risk cannot be used under jit, vmap or grad. Give it a batch of options.")
    if batch_shape(fit.market):
        raise ValueError("The fit has a market for each quote, so it has none to price the option in.")
    return jax.device_put(risk_in_market(option, fit, fit.market, method or ADI()))


def risk_in_market(option: Contract, fit: Fit, market: Market, method: Method) -> np.ndarray:
    found, _ = together(lambda: greeks(option, fit.model, market, method), lambda: pull_back_of(fit))
    slopes = model_slopes(jax.device_get(found.model))
    risks = risk_of_slopes(fit, slopes.reshape(-1, slopes.shape[-1]))
    return risks.reshape(*slopes.shape[:-1], fit.quotes_used).astype(slopes.dtype)


def check_risk_is_known(fit: Fit) -> None:
    check_type("fit", fit, Fit)
    if fit._recipe is None:
        raise ValueError(
            "This fit does not record its weights, bounds and penalties, as those saved in format version 1 do not. "
            "To get the risk to its quotes, fit again with calibrate."
        )


def model_slopes(by_model: FactorModel) -> np.ndarray:
    """`Greeks.model` along a last axis: the named values, and then any table."""
    tables = (own.values for own in vars(by_model).values() if isinstance(own, Leverage))
    flat = [table.reshape(*table.shape[:-2], table.shape[-2] * table.shape[-1]) for table in tables]
    return np.concatenate([*(value[..., None] for value in named_values(by_model).values()), *flat], axis=-1)


def risk_of_slopes(fit: Fit, slopes: np.ndarray) -> np.ndarray:
    """From rows of `model_slopes` to rows of risks."""
    with on_host():
        return np.where(fit.quotes["vol"] > 0, pull_back_of(fit)(slopes.astype(float)), np.nan)


def pull_back_of(fit: Fit) -> Callable[[np.ndarray], np.ndarray]:
    """It depends on the fit alone and takes seconds to prepare, so it is kept for as long as the fit."""
    known, precision = _PULL_BACKS.setdefault(fit, {}), jnp.result_type(float)
    if precision not in known:
        with on_host():
            known[precision] = _pull_back(fit)
    return known[precision]


def _pull_back(fit: Fit) -> Callable[[np.ndarray], np.ndarray]:
    recipe = fit._recipe
    assert recipe is not None
    if recipe.local is None:
        return _response(fit, recipe, fit.model).of
    surface = surface_of(recipe, fit.quotes, fit.market)
    response = _response(fit, recipe, recipe.local.heston)
    count, quotes = response.to_quotes.shape
    if isinstance(fit.model, LocalVol):

        def through_the_table(slopes: np.ndarray) -> np.ndarray:
            by_heston, by_quote = surface.pull_back_local(slopes)
            return by_quote + response.of(by_heston)

        return lambda slopes: np.reshape(list(map(through_the_table, slopes)), (len(slopes), quotes))
    run = surface.leverage(fit.mixing or 0.0, coarse=True)
    base, mixed = as_vector(recipe.local.heston), as_vector(fit.model)
    mixing = np.divide(mixed, base, out=np.ones(count), where=base != 0)

    def through_the_leverage(slopes: np.ndarray) -> np.ndarray:
        by_heston, by_quote = surface.pull_back(run, slopes[count:].reshape(run.leverage.values.shape))
        return by_quote + response.of(by_heston + mixing * slopes[:count])

    return lambda slopes: np.reshape(list(map(through_the_leverage, slopes)), (len(slopes), quotes))


@compiled
@with_default_promotion
def _linearised(objective: Objective, parameters: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
    def penalties(parameters: jax.Array) -> jax.Array:
        return objective.penalties.residuals(objective.template, parameters)

    blocks = [linearise(block, objective.template, parameters) for block in objective.blocks]
    return blocks, penalties(parameters), jax.jacfwd(penalties)(parameters)


class _Response(NamedTuple):
    to_quotes: np.ndarray  # the change of each parameter with each quote
    scales: np.ndarray
    open_directions: np.ndarray  # in those scales, as columns: moves of the parameters that no quote notices

    def of(self, slopes: np.ndarray) -> np.ndarray:
        scaled = slopes * self.scales
        if (np.linalg.norm(scaled @ self.open_directions, axis=-1) > _FELT * np.linalg.norm(scaled, axis=-1)).any():
            raise ValueError(
                "The fit does not determine this risk: other parameters fit the quotes equally well, and give the "
                "contract another price. Add expiries or strikes, fix parameters, give a prior or fit a simpler model."
            )
        return slopes @ self.to_quotes


def _response(fit: Fit, recipe: Recipe, model: FactorModel) -> _Response:
    """The change of each parameter with each quote's volatility. At the optimum, the loss's gradient stays zero.

    Residuals are not small, so the Hessian has their curvature too. Parameters that are fixed or on a bound stay.
    """
    groups, box, parameters = _groups(fit, recipe), recipe.box, as_vector(model)
    weights = np.split(recipe.weights, np.cumsum(list(map(len, groups)))[:-1])
    methods = [default_method(group) if is_exact(model, box) else ADI() for group in groups]
    penalties, corrected = Penalties.of(recipe.feller, recipe.regulariser), None
    analytic = all(isinstance(method, Fourier) for method in methods)
    if not analytic and defines(model, "characteristic_exponent") and all(is_vanilla(q.option) for q in groups):
        corrected = Corrected(groups, weights, recipe.loss, methods, model)
        objective, places = corrected.objective(fit.quotes["price"], penalties), corrected.places
    else:
        blocks, places = zip(*map(build_block, groups, weights, [recipe.loss] * len(groups), methods), strict=True)
        objective = Objective(blocks, model, penalties)

    def linearised(objective: Objective, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Prices; and residuals with their Jacobian on the parameters' scales, the quotes' before the penalties'."""
        blocks, *extra = jax.tree.map(np.asarray, _linearised(objective, at.astype(box.half.dtype)))
        own = [
            [table.reshape(-1, *table.shape[2:])[index] for table in block]
            for block, index in zip(blocks, places, strict=True)
        ]
        prices, errors, jacobian = (np.concatenate(tables, dtype=float) for tables in zip(*own, strict=True))
        return prices, np.append(errors, extra[0]), np.concatenate([jacobian, extra[1]]) * np.where(box.logs, at, 1.0)

    european, errors, smooth = linearised(objective, parameters)
    jacobian = smooth
    if corrected is not None:
        true = fit.quotes["model_price"] if recipe.local is None else corrected.true_prices(parameters, european)
        targets = corrected.moved_targets(european, true)
        _, errors, smooth = linearised(objective := corrected.objective(targets, penalties), parameters)
        jacobian = smooth.copy()
        for index, slope in corrected.target_slopes(objective, box, parameters, european, true).items():
            moved = linearised(corrected.objective(targets + SLOPE_STEP * slope, penalties), parameters)[1]
            jacobian[:, index] += (moved - errors) / SLOPE_STEP

    free, hessian = box.free & ~box.on_bound(parameters), jacobian.T @ jacobian
    exact = (analytic or corrected is not None) and box.half.dtype == np.float64
    for index in np.flatnonzero(free).tolist():
        ahead, step = box.nudged(parameters, index, 1e-5 if exact else _WIDE_STEP)
        hessian[index] += errors @ (linearised(objective, ahead)[2] - smooth) / step
    hessian, count = (hessian + hessian.T)[np.ix_(free, free)] / 2, fit.quotes_used
    # Raising a quote lowers its weighted residual by this much.
    lowering = np.sqrt(recipe.weights) * (
        1.0 if recipe.loss == "vol" else np.concatenate(list(map(_vega_per_spot, groups)))
    )
    response = np.zeros((len(parameters), count))
    response[free] = np.linalg.lstsq(hessian, jacobian[:count, free].T * lowering, rcond=1e-13)[0]
    scales, (sizes, directions) = (
        np.where(box.logs, parameters, 1.0),
        np.linalg.eigh((jacobian.T @ jacobian)[np.ix_(free, free)]),
    )
    unnoticed = sizes < max(_UNNOTICED, float(np.finfo(box.half.dtype).eps) ** 1.5) * sizes.max(initial=0.0)
    return _Response(response * scales[:, None], scales, np.eye(len(free))[:, free] @ directions[:, unnoticed])


def _groups(fit: Fit, recipe: Recipe) -> list[Quotes]:
    edges = np.cumsum([len(option.strike) for option in recipe.options])[:-1]
    columns = (np.split(fit.quotes[name], edges) for name in ("price", "vol"))
    return [
        unchecked(object.__new__(Quotes), option=option, market=market, price=prices, implied_vol=vols)
        for option, market, prices, vols in zip(recipe.options, recipe.markets, *columns, strict=True)
    ]


def _vega_per_spot(quotes: Quotes) -> np.ndarray:
    vols, terms = (
        np.nan_to_num(quotes.implied_vol, nan=0.2),
        (as_european(quotes.option) if not is_vanilla(quotes.option) else quotes.option, quotes.market),
    )
    above, below = (volatilities.flat_prices(vols * factor, *terms) for factor in (1.005, 0.995))
    return (above - below) / (0.01 * vols) / quotes.market.spot

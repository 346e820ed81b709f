"""The stages of one calibration: a cheap European fit, what must be held, and the fit itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxheston._calibration.optimisers.minimise import Outcome, Problem, Stages, run_alone
from jaxheston._calibration.optimisers.pde_correction import Corrected
from jaxheston._calibration.problem import first_guess, penalties
from jaxheston._calibration.problem.least_squares import Objective
from jaxheston._calibration.problem.loss import FOURIER, default_method
from jaxheston._calibration.problem.parameters import Box, base_name, linear
from jaxheston._calibration.problem.penalties import Penalties, Pull
from jaxheston._calibration.problem.quote_rows import Block, build_block
from jaxheston._calibration.quotes.model_carry import with_model_carry
from jaxheston._calibration.quotes.quotes import Quotes, quoted_vols
from jaxheston._calibration.quotes.weights import resolve_weights
from jaxheston._calibration.report.diagnostics import Held, standard_errors, summarise
from jaxheston._calibration.report.fit import Fit, Recipe
from jaxheston._calibration.settings import Settings
from jaxheston._contracts.option import is_vanilla
from jaxheston._descriptions.pytree import Numbers
from jaxheston._execution.batch import Batch
from jaxheston._execution.inputs import prepared_inputs
from jaxheston._methods.fd.solver import FiniteDifference
from jaxheston._methods.fd.steppers.adi import ADI
from jaxheston._methods.fourier import Fourier
from jaxheston._models.interface import Model, defines, named_values, with_values
from jaxheston._pricing.black_scholes import as_european, at_expiry

_ONE_EXPIRY = 1.3  # maturities within this ratio say nothing of a term structure
_FIRM = 1e-2  # the weight of a pull that the quotes cannot move
_VAGUE = 1.0  # a standard error in the log of a parameter, beyond which its convention counts as one more quote
# Between pieces, a factor of e costs this share of the loss. More makes the pieces smoother, and the fit worse.
_SMOOTHING = 4e-3
_STIFF, _SLACK = 1e-2, 1e-13  # the weights with which that starts, and below which it does not go


class Restraint(NamedTuple):
    """The weights of the pulls that the calibration adds by itself."""

    convention: float
    smoothing: float
    anchor: np.ndarray | None = None  # the fit whose pieces are almost equal


class _Space(NamedTuple):
    settings: Settings
    template: Model
    box: Box

    def own_pulls(self, restraint: Restraint) -> tuple[Pull, Pull]:
        conventional = penalties.by_convention(restraint.convention, self.template, self.box.free)[0]
        return conventional, penalties.between_pieces(restraint.smoothing, self.template, restraint.anchor)

    def penalties(self, restraint: Restraint) -> Penalties:
        prior = penalties.toward(self.settings.prior, self.settings.prior_weight, self.template)
        return Penalties.of(self.settings.feller_penalty, prior, *self.own_pulls(restraint))


def parametric_fit(settings: Settings, groups: tuple[Quotes, ...]) -> Stages[Fit]:
    template = settings.first_model(groups)
    space, points = _Space(settings, template, settings.box(template)), first_guess.scattered(template, settings.starts)
    has_fourier = defines(template, "characteristic_exponent")
    if has_fourier:
        groups = (
            with_model_carry(groups[0], lambda first: _quick_model(space, (first, *groups[1:]), points)),
            *groups[1:],
        )
    methods = [settings.method or (default_method(group) if has_fourier else ADI()) for group in groups]
    for group, method in zip(groups, methods, strict=True):
        method._check(*prepared_inputs(group.option, template, group.market).outlined)
    weights = resolve_weights(groups, settings.weights, settings.loss)

    analytic = all(isinstance(method, Fourier) for method in methods)
    outcome, restraint = None, None
    if not analytic and has_fourier and (blocks := _european_blocks(settings, groups)):
        european, restraint = yield from _restrained(space, groups, blocks, points, ())
        corrects = settings.optimizer is None and all(
            isinstance(method, Fourier | FiniteDifference) and is_vanilla(group.option)
            for group, method in zip(groups, methods, strict=True)
        )
        points = [european.parameters] if corrects or settings.initial is None or settings.starts > 1 else points
        if corrects:
            corrected = Corrected(groups, weights, settings.loss, methods, template)
            outcome = corrected.fit(points[0], space.box, space.penalties(restraint), settings.steps, settings.progress)
            points = [outcome.parameters]
    if outcome is None or not (outcome.converged or len(outcome.history) >= settings.steps):
        built = [build_block(*part[:2], settings.loss, part[2]) for part in zip(groups, weights, methods, strict=True)]
        blocks = tuple(block for block, _ in built)
        if restraint is None:
            outcome, restraint = yield from _restrained(space, groups, blocks, points, settings.own_run)
        else:
            outcome = yield Problem(
                Objective(blocks, template, space.penalties(restraint)), space.box, points, *settings.own_run
            )
        prices = tuple(table[places] for table, (_, places) in zip(outcome.prices, built, strict=True))
        outcome = outcome._replace(prices=prices)

    assert restraint is not None
    held = Held(
        penalties.by_convention(restraint.convention, template, space.box.free)[1], restraint.convention == _FIRM
    )
    recipe = Recipe.of(groups, weights, settings.loss, space.box, space.penalties(restraint))
    return summarise(groups, template, outcome, recipe, space.own_pulls(restraint), held)


def _restrained(
    space: _Space, groups: Sequence[Quotes], blocks: tuple[Block, ...], points: list[np.ndarray], run: tuple
) -> Stages[tuple[Outcome, Restraint]]:
    """The fit, with pieces kept near each other and with what the quotes leave open held to the model's convention."""
    settings, template, box = space
    maturities = np.concatenate([group.option.maturity for group in groups])
    unguided = settings.prior is None or not settings.prior_weight
    one_expiry = unguided and maturities.max() < _ONE_EXPIRY * maturities.min()
    restraint = Restraint(_FIRM * one_expiry, _STIFF * bool(template._pieces()))

    def problem(restraint: Restraint, points: list[np.ndarray]) -> Problem:
        return Problem(Objective(blocks, template, space.penalties(restraint)), box, points, *run)

    outcome = yield problem(restraint, points)._replace(rough=bool(restraint.smoothing))
    # Rounded values stay the same when a quote moves a little, as the risk to that quote assumes.
    anchor = np.round(8 * linear(outcome.parameters, box.logs)) / 8
    while (due := max(_power_of_two(_SMOOTHING * outcome.data.value), _SLACK)) < restraint.smoothing / 3:
        restraint = restraint._replace(smoothing=due, anchor=anchor)
        outcome = yield problem(restraint, [outcome.parameters])

    if unguided and not one_expiry and np.isfinite(outcome.value):
        errors = standard_errors(outcome, box, space.own_pulls(restraint), len(maturities)) * np.sqrt(
            outcome.data.value
        )
        names, first = [base_name(name) for name in named_values(template)], points[0]
        open_ones = [names.index(name) for name in penalties.by_convention(1.0, template, box.free)[1]]
        if (errors > _VAGUE * np.where(box.logs, outcome.parameters, 1.0))[open_ones].any():
            one_quote = outcome.data.value / max(len(maturities) - box.free.sum(), 1)
            restraint = restraint._replace(convention=_power_of_two(one_quote))
            outcome = yield problem(restraint, [outcome.parameters, first])
    return outcome, restraint


def _power_of_two(value: Numbers) -> float:
    return float(2 ** np.round(np.log2(float(value) + 1e-30)))


def _european_blocks(settings: Settings, groups: Sequence[Quotes]) -> tuple[Block, ...]:
    """European quotes with the same volatilities and forwards, whose fit is near the answer and far cheaper."""
    blocks = []
    for quotes, shares in zip(groups, resolve_weights(groups, settings.weights, settings.loss), strict=True):
        vols = quoted_vols(quotes)
        if len(index := np.flatnonzero((vols > 0) & (shares > 0))):
            terms = as_european(quotes.option), at_expiry(quotes.option, quotes.market)
            option, market = Batch.of(terms)[0].take(index).tree
            proxy = Quotes(option=option, market=market, implied_vol=vols[index])
            blocks.append(build_block(proxy, shares[index], settings.loss, FOURIER)[0])
    return tuple(blocks)


def _quick_model(space: _Space, groups: Sequence[Quotes], points: list[np.ndarray]) -> Model:
    outcome, _ = run_alone(_restrained(space, groups, _european_blocks(space.settings, groups), points, ()))
    return with_values(space.template, outcome.parameters)

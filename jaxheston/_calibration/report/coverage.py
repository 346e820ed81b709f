"""Whether a contract keeps within what was quoted. Beyond that, its price rests on the model alone."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._calibration.report.fit import Fit
from jaxheston._contracts.interface import Contract, rules_of
from jaxheston._contracts.underlying import AnySpots
from jaxheston._descriptions.dates import warn
from jaxheston._descriptions.fields import batch_shape
from jaxheston._execution.inputs import in_working_precision
from jaxheston._execution.programs import compiled
from jaxheston._methods.fd.grid.levels import flat_levels, other_levels
from jaxheston._numerics.promotion import with_default_promotion

_SLACK = 0.02  # of a level or a time


class ExtrapolationWarning(UserWarning):
    """A contract's levels or dates lie outside the strikes or the expiries that were quoted."""


@compiled
@with_default_promotion
def _levels_of(contract: Contract) -> tuple[jax.Array, dict[str, jax.Array] | None]:
    """Those that do not move with a fixing, some of which may be NaN; and the scales of several assets."""
    rules = rules_of(contract).seeing(AnySpots(jnp.ones(())))
    scales = dict(rules.underlying.scales or {}) if rules.underlying else None
    if rules.fixing is not None or (rules.underlying and rules.underlying.kind == "basket"):
        return jnp.zeros(0), scales
    rules = rules._replace(centre=jnp.ones(())) if rules.centre is None else rules
    logs, flat = [other_levels(rules)[0], jnp.zeros(int(rules.struck is not None))], flat_levels(rules)
    logs += [] if flat is None else [jnp.where(flat.watched, flat.logs, jnp.nan)]
    return rules.centre * jnp.exp(jnp.concatenate(logs)), scales


def warn_of_extrapolation(contract: Contract, fit: Fit, name: str = "") -> None:
    """`name` is that of the fit's asset, for a contract on several."""
    prepared, strikes, longest = contract._prepared(), fit.quotes["strike"], fit.quotes["maturity"].max()
    quotes = f"the quotes of {name}" if name else "the quotes"
    if (maturity := float(np.max(prepared.maturity))) > (1 + _SLACK) * longest:
        warn(f"The contract runs for {maturity:.3g} years, but {quotes} end at {longest:.3g}.", ExtrapolationWarning)
    if batch_shape(prepared):
        return
    levels, scales = jax.device_get(_levels_of(in_working_precision(prepared)))
    levels = levels / (scales or {}).get(name, 1.0)
    if (outside := levels[(levels < (1 - _SLACK) * strikes.min()) | (levels > (1 + _SLACK) * strikes.max())]).size:
        span = f"{strikes.min():.6g} to {strikes.max():.6g}"
        warn(
            f"The contract has a level at {outside[0]:.6g}, but {quotes} have strikes from {span}.",
            ExtrapolationWarning,
        )

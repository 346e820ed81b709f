"""When a date counts as the maturity, and when a list of dates looks like a mistake."""

import sys
import traceback
import warnings
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.pytree import AnyNumbers, Numbers

SAME_DATE = 1e-6  # of the option's life; above the rounding of single precision
_FOURTH_DECIMAL = 6e-5  # years, or half an hour: what writing a time with four decimals can change
_THIRD_DECIMAL = 1.5e-3  # too much to be taken for rounding, but less than a day


class DateWarning(UserWarning):
    """Dates that have no effect, and probably not by intent."""


def maturity_rounding(maturity: Numbers, xp: ModuleType = jnp) -> jax.Array:
    """A date that is this close to the maturity is the maturity."""
    return SAME_DATE * maturity + xp.minimum(_FOURTH_DECIMAL, 0.02 * maturity)


def falls_due(times: Numbers, maturity: Numbers, xp: ModuleType = jnp) -> AnyNumbers:
    """Whether each of `times` comes no later than the maturity."""
    return times <= maturity + maturity_rounding(maturity, xp)


def likely_mistake(times: np.ndarray, maturity: float, of_contract: bool) -> str | None:
    """What is odd about `times`. A market's dates, unlike a contract's, may well all come after the maturity."""
    due, last = falls_due(times, maturity, np), float(times.max())
    if due.all() or maturity == 0:
        return None
    whole = (times % 1 == 0).all()
    if (last > 10 and last > 2 * maturity and whole) or (not due.any() and last > (4 if whole else 20) + 2 * maturity):
        return f"runs to {last:g} years, and the maturity is {maturity:g}. Times are years: divide days by 365"
    if last < maturity + _THIRD_DECIMAL and np.abs(times - maturity).min() > maturity_rounding(maturity, np):
        hours = (last - maturity) * 365 * 24
        return f"ends {hours:.1f} hours after the maturity {maturity:g}. If that date is the maturity, make them equal"
    if of_contract and not due.any():
        return f"has no date on or before the maturity {maturity:g}. Times are years from the valuation date"
    return None


def warn(message: str, category: type[Warning]) -> None:
    """A warning at the user's own line, however deep in the package it arises."""
    package = __name__.partition(".")[0]
    own = (frame.f_globals.get("__package__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    level = next((level for level, name in enumerate(own, 1) if not (name or "").startswith(package)), 1)
    warnings.warn(message, category, stacklevel=level)


def warn_of_mistakes(label: str, times: Numbers, maturity: Numbers, of_contract: bool) -> None:
    """For concrete dates, against the longest maturity of a batch."""
    if np.size(maturity) and (problem := likely_mistake(np.asarray(times), float(np.max(maturity)), of_contract)):
        warn(f"{label} {problem}. Dates after the maturity are ignored.", DateWarning)

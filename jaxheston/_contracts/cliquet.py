"""Cliquets."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.interface import padded_dates
from jaxheston._contracts.periods import OnReturns
from jaxheston._contracts.rules import Date, Event, Outcome, Rules, State, States
from jaxheston._descriptions.fields import declare
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, NumbersField
from jaxheston._descriptions.validation import POSITIVE, Range, is_traced

_HINT = "Returns are decimals: 2% is 0.02."
_LOCAL, _GLOBAL = Range(-1, 1, 0.0, hint=_HINT), Range(-5, 5, 0.0, hint=_HINT)
_NO_LIMIT = 1e6


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cliquet(OnReturns):
    """At the last time, the sum of the returns between consecutive `times`, times `notional`.

    Each return is clipped to the local limits, and the sum to the global ones. Each limit is optional. A first time of
    0 fixes today's spot. For a cliquet that has started, `times` are the dates still to come, `fixing` is the last
    spot that was fixed, and `accrued` is the sum of the clipped returns so far.

    Examples:
        >>> Cliquet(times=[0, 0.5, 1], local_cap=0.05, global_floor=0).local_cap
        0.05
    """

    times: NumbersField = padded_dates()
    local_floor: NumbersField = declare(_LOCAL, None)
    local_cap: NumbersField = declare(_LOCAL, None)
    global_floor: NumbersField = declare(_GLOBAL, None)
    global_cap: NumbersField = declare(_GLOBAL, None)
    notional: NumbersField = declare(POSITIVE, 1.0)
    fixing: NumbersField = declare(POSITIVE, None, is_level=True)
    accrued: NumbersField = declare(_GLOBAL, 0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        for scope in ("local", "global"):
            floor, cap = self._limits(scope)
            if not (is_traced(floor) or is_traced(cap) or np.all(floor <= cap)):
                raise ValueError(f"Cliquet.{scope}_floor must not be above {scope}_cap, got {floor} and {cap}.")

    def _limits(self, scope: str) -> tuple[AnyNumbers, AnyNumbers]:
        floor, cap = (getattr(self, f"{scope}_{name}") for name in ("floor", "cap"))
        lowest = -1.0 if scope == "local" else -_NO_LIMIT
        return lowest if floor is None else floor, _NO_LIMIT if cap is None else cap

    def _consistent(self) -> jax.Array:
        local, overall = self._limits("local"), self._limits("global")
        return (local[0] <= local[1]) & (overall[0] <= overall[1]) & super()._consistent()

    def rules(self) -> Rules:
        kinks = [limit for limit in (self.global_floor, self.global_cap) if limit is not None]
        periods = jnp.sum(jnp.diff(self.times) > 0) + (self.fixing is not None)
        floor, cap = self._limits("local")
        low, high = self.accrued + periods * jnp.minimum(floor, 0), self.accrued + periods * jnp.maximum(cap, 0)
        total = State.amount(self.accrued, low=low, high=high, per_return=1.0, kinks=kinks)
        if self.local_floor is not None or self.local_cap is not None:
            # Returns pile up on a local limit, so each sum of such limits gives the value one more kink.
            total = total._replace(fineness=2)
        return Rules(
            payoff=self._payoff,
            states={
                "fixing": State.fixing(self.fixing, degree=0),
                "sum": total if kinks else State.linear(self.accrued),
            },
            events=[Event(self.times, self._reset, last=False)],
            size=self.notional,
        )

    def _reset(self, date: Date, state: States) -> Outcome:
        floor, cap = self._limits("local")
        clipped = floor + _excess(date, state["fixing"], floor, cap)
        return Outcome(state={"fixing": date.spot, "sum": state["sum"] + self._ends_a_period(date) * clipped})

    def _payoff(self, date: Date, state: States) -> jax.Array:
        """The global limits become limits on the last return, so that all kinks are levels of the spot."""
        overall = self._limits("global")
        floor, cap = (jnp.clip(limit - state["sum"], *self._limits("local")) for limit in overall)
        return self.notional * (jnp.clip(state["sum"] + floor, *overall) + _excess(date, state["fixing"], floor, cap))


def _excess(date: Date, fixing: jax.Array, floor: Numbers, cap: Numbers) -> jax.Array:
    """The return since `fixing`, clipped to the limits, less the floor."""
    return (date.call(fixing * (1 + floor)) - date.call(fixing * (1 + cap))) / fixing

"""Contracts of a user's own, from public names alone."""

import dataclasses

import jax.numpy as jnp

import jaxheston as jh


@dataclasses.dataclass(frozen=True, kw_only=True)
class TargetForward(jh.Contract):
    """Buy at `strike` on each date, until the gains add up to `target`. Losses count `gearing` times."""

    strike: float
    times: list[float]
    target: float = jh.term(valid=(0, float("inf")))
    gearing: float = 1.0

    def rules(self):
        def settle(date, state):
            knock_out = self.strike + self.target - state["gains"]
            gain = date.call(self.strike) - date.call(knock_out)
            return jh.Outcome(
                cash=gain - self.gearing * date.put(self.strike),
                state={"gains": state["gains"] + gain},
                ends=date.above(knock_out),
            )

        gains = jh.State.amount(low=0.0, high=self.target)
        return jh.Rules(states={"gains": gains}, events=[jh.Event(self.times, settle)], centre=self.strike)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CallableNote(jh.Contract):
    """A reverse convertible that its issuer may redeem after any coupon."""

    strike: float
    times: list[float]
    coupon: float = jh.term(by_date=True)
    redemption: float = 100.0

    def rules(self):
        return jh.Rules(
            payoff=lambda date, state: 100 - 100 * date.put(self.strike) / self.strike,
            events=[jh.Event(self.times, lambda date, state: jh.Outcome(cash=self.coupon[date.index]))],
            right=jh.Right(lambda date, state: self.redemption, self.times[:-1], issuer=True),
            centre=self.strike,
            size=100.0,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class CallOnCall(jh.Contract):
    """The right to buy a call for `premium` on the date of `decision`."""

    strike: float
    maturity: float
    premium: float
    decision: list[float] = jh.dates()

    def rules(self):
        # The premium is paid, and refunded to a holder who walks away.
        return jh.Rules(
            payoff=lambda date, state: date.call(self.strike),
            events=[jh.Event(self.decision, lambda date, state: jh.Outcome(cash=-self.premium))],
            right=jh.Right(lambda date, state: self.premium + jnp.zeros_like(date.spot), self.decision),
            centre=self.strike,
        )

"""The flags of one contract."""

import dataclasses
import datetime
from typing import Annotated, Any

import jaxheston as jh
from jaxheston._cli.flags import flag, given, numbers, pairs, spelled

_DATES = "a count of equally spaced dates, or years such as 0.25,0.5"
_TOUCHES = ("one-touch", "no-touch", "double-no-touch")


@dataclasses.dataclass
class ContractFlags:
    kind: Annotated[str | None, flag("Contract", f"call, put, {', '.join(_TOUCHES)}.", metavar="NAME")] = None
    strike: Annotated[float | None, flag("Contract", "The strike.", metavar="NUMBER")] = None
    maturity: Annotated[float | None, flag("Contract", "Years to expiry.", metavar="YEARS")] = None
    expiry: Annotated[
        str | None, flag("Contract", "In place of --maturity: a tenor such as 3M, or a date.", metavar="DATE")
    ] = None
    exercise: Annotated[
        str | None, flag("Contract", "european (the default), american or bermudan.", metavar="NAME")
    ] = None
    exercise_times: Annotated[str | None, flag("Contract", f"Bermudan exercise: {_DATES}.", metavar="TIMES")] = None
    cash: Annotated[
        float | None, flag("Contract", "What a digital or a touch pays.", "--digital", "--cash", metavar="NUMBER")
    ] = None
    pay: Annotated[
        str | None, flag("Contract", "A one-touch pays at the hit (the default) or at maturity.", metavar="WHEN")
    ] = None
    payoff: Annotated[
        str | None, flag("Contract", "In place of --kind: straight lines, flat beyond.", metavar="SPOT:VALUE,...")
    ] = None
    lower: Annotated[float | None, flag("Barrier", "The lower barrier or touch level.", metavar="NUMBER")] = None
    upper: Annotated[float | None, flag("Barrier", "The upper one.", metavar="NUMBER")] = None
    knock: Annotated[str | None, flag("Barrier", "out (the default) or in.", metavar="NAME")] = None
    rebate: Annotated[
        float | None, flag("Barrier", "Paid at a knock-out, or at expiry without a knock-in.", metavar="NUMBER")
    ] = None
    monitoring: Annotated[str | None, flag("Barrier", f"Continuous, or {_DATES}.", metavar="TIMES")] = None

    @property
    def _touch(self) -> str | None:
        spelling = (self.kind or "").lower().replace("_", "-").replace(" ", "-")
        return spelling if spelling in _TOUCHES else None

    def check(self) -> None:
        """What needs no JAX."""
        if self.strike is None and not self._touch:
            raise ValueError("Missing option '--strike'.")
        if (self.maturity is None) == (self.expiry is None):
            raise ValueError("Give either --maturity, in years, or --expiry.")
        unused: tuple[str, ...] = (
            ("strike", "exercise", "exercise_times", "payoff", "knock", "rebate") if self._touch else ()
        )
        unused += () if self._touch == "one-touch" or (self._touch and self.pay == "maturity") else ("pay",)
        if stray := [spelled(name) for name in unused if getattr(self, name) is not None]:
            raise ValueError(f"{stray[0]} does not apply to a {self.kind or 'payoff of your own'}.")
        if self.exercise_times is None and self.exercise == "bermudan":
            raise ValueError("A Bermudan option needs --exercise-times.")
        if self.exercise_times is not None and self.exercise not in (None, "bermudan"):
            raise ValueError(f"--exercise-times makes the option Bermudan, but --exercise is {self.exercise}.")

    def option(self, today: str | datetime.date | None) -> "jh.Option":
        maturity = self._years(today) if self.maturity is None else self.maturity
        watched = None if self.monitoring in (None, "continuous") else _dates("--monitoring", self.monitoring, maturity)
        levels = given(lower=self.lower, upper=self.upper, monitoring=watched)
        if self._touch:
            terms = given(cash=self.cash, pay=self.pay if self._touch == "one-touch" else None)
            build = getattr(jh.Option, self._touch.replace("-", "_"))
            return build(maturity=maturity, **{"lower": None, "upper": None} | levels, **terms)
        barrier, times = levels | given(knock=self.knock, rebate=self.rebate), self.exercise_times
        style = (self.exercise or "european").lower()
        return jh.Option(
            kind=self.kind and self.kind.lower(),
            strike=self.strike,
            maturity=maturity,
            exercise=jh.Bermudan(times=_dates("--exercise-times", times, maturity)) if times else style,
            barrier=jh.Barrier(**barrier) if barrier else None,
            payoff=self._payoff(),
        )

    def _years(self, today: str | datetime.date | None) -> float:
        try:
            years = jh.years(self.expiry, today)
        except ValueError as error:
            raise ValueError(f"--expiry: {error}") from None
        if years < 0:
            raise ValueError(f"--expiry {self.expiry} comes before the valuation date {today}.")
        return years

    def _payoff(self) -> Any:
        if (self.kind is None) == (self.payoff is None) or (self.payoff is not None and self.cash is not None):
            raise ValueError("Give --kind call or --kind put, or else --payoff on its own.")
        if self.payoff is None:
            return None if self.cash is None else jh.Digital(cash=self.cash)
        import jax.numpy as jnp

        spots, values = zip(
            *sorted(zip(*pairs("--payoff", self.payoff.split(","), "90:0,100:10,110:0"), strict=True)), strict=True
        )
        return lambda spot, _: jnp.interp(spot, jnp.array(spots), jnp.array(values))


def _dates(name: str, spelling: Any, maturity: float) -> list[float]:
    if spelling.isdigit() and 0 < int(spelling) <= 1_000_000:
        return [maturity * (k + 1) / int(spelling) for k in range(int(spelling))]
    return numbers(name, spelling, "12, or 0.25,0.5")

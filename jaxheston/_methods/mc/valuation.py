"""A contract's discounted cash flows along simulated paths: its rules forward, and then its value backward."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._contracts.rules import TOUCHED, Date, Event, Outcome, Rules, States, is_watched
from jaxheston._contracts.underlying import Spots
from jaxheston._descriptions.dates import SAME_DATE
from jaxheston._descriptions.market import Market, discount
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._methods.mc.crossings import (
    Pick,
    cash_with_crossings,
    flipped,
    slope_only,
    smooth_step,
    widening,
    with_crossings,
)
from jaxheston._methods.mc.paths import Points
from jaxheston._methods.mc.periods import Periods, visits_of
from jaxheston._methods.mc.regression import Regression, regressors
from jaxheston._methods.mc.touches import Watched, exact, levels_between_dates, watched
from jaxheston._methods.replay import late_bond
from jaxheston._methods.today import after_today
from jaxheston._models.assets import assets_of, spot_of
from jaxheston._models.interface import FactorModel


class _Visit(NamedTuple):
    """The paths on a date on which a rule may run."""

    period: Periods
    points: Points
    earlier: jax.Array  # the underlying at the visit before
    factor: jax.Array  # it discounts cash of this date
    watched: Watched | None


class _Happened(NamedTuple):
    cash: jax.Array  # from the date's events
    ended: jax.Array  # by an event, now or earlier
    state: States


def needs_regression(rules: Rules) -> bool:
    """A one-touch pays as soon as it can, so it leaves nothing to decide."""
    return rules.right is not None and not rules.stops_on_touch


class Valuation:
    """Of one batch of paths. `blur` scales the smoothing in derivatives, and is None where none are wanted."""

    def __init__(
        self, rules: Rules, model: FactorModel, market: Market, periods: Periods, points: Points, blur: Numbers
    ) -> None:
        self._rules, self._market, self._assets, self._blur = rules, market, assets_of(model, market), blur
        self._size, self._today = points.spots.shape[-1], spot_of(rules, market)
        self._marks = rules.remembers_touch and not rules.knocks_in
        is_visit, index = visits_of(rules, periods)
        own = jnp.ones((periods.end.size, 1)) if points.discount is None else points.discount
        at_ends, seen = self._discounted(periods.end)[:, None] * own, None
        spots = jax.vmap(rules.spot_from)(points.spots)
        if rules.watch is not None:
            discounts = self._discounted(periods.middle)[:, None] * own, at_ends
            seen = watched(rules, periods, is_visit, (self._today, spots), points.clear, discounts, blur)
        earlier = jnp.concatenate([jnp.full((1, self._size), self._today), spots[:-1]])
        visits = _Visit(periods, points, earlier, at_ends, seen)
        self._visits = visits if index.size == is_visit.size else jax.tree.map(lambda table: table[index], visits)

    def values(self, key: jax.Array, fitted: Regression | None) -> tuple[jax.Array, Regression | None]:
        """Each path's value of holding on after today, and the regressions that decided when to stop.

        Without `fitted` ones, they are fitted to these paths. A knock-out or a knock-in enters as a probability.
        """
        uniforms = jax.random.uniform(key, (2, self._size), jnp.float32).astype(float)
        happened, pick = self._forward(uniforms, None)
        values, fitted = self._backward(happened, fitted, self._blur)
        if pick is None:
            return values, fitted
        other = self._backward(self._forward(uniforms, pick.number)[0], fitted, None)[0]
        return values + pick.added(other - values), fitted

    def _discounted(self, times: jax.Array) -> jax.Array:
        factors, probe = discount(self._market, times), self._rules.probe
        if probe is None:
            return factors
        date = jnp.searchsorted(probe.times, times - 2 * SAME_DATE * self._rules.maturity)
        return factors * (1 + probe.value.take(date, mode="clip")) + probe.cash.take(date, mode="clip")

    def _seeing(self, spots: jax.Array) -> tuple[Rules, jax.Array]:
        names = (asset.name for asset in self._assets)
        return self._rules.seeing(Spots(zip(names, spots, strict=True))), self._rules.spot_from(spots)

    def _forward(self, uniforms: jax.Array, flip: jax.Array | None) -> tuple[_Happened, Pick | None]:
        """Comparisons are numbered in the order in which they are made. Each path answers its `flip` the other way."""
        picks = flip is None and self._blur is not None and (bool(self._rules.events) or self._marks)

        def advance(now: tuple, visit: _Visit) -> tuple[tuple, _Happened]:
            (state, ended, luck, pick, number), cash = now, jnp.zeros(self._size)
            weight = lax.rsqrt(lax.stop_gradient(visit.period.end) + 1e-9)  # early paths lie closer together
            if self._marks and visit.watched is not None:  # later rules depend on a hit, so it is drawn
                clear = visit.watched.before * visit.watched.on_date
                chance = lax.stop_gradient(clear[0])
                hit = luck >= chance
                luck = jnp.where(hit, (luck - chance) / (1 - chance + 1e-30), luck / (chance + 1e-30))
                luck = jnp.minimum(luck, 1 - 1e-7)
                if pick is not None:
                    matters = ~ended & (state[TOUCHED] == 0)
                    pick = pick.offered(number, jnp.where(hit, 1 - clear[1], clear[1]), 2 * weight * matters)
                hit = hit if flip is None else hit != (flip == number)
                state, number = state | {TOUCHED: jnp.where(hit, 1.0, state[TOUCHED])}, number + 1
            for at, index in enumerate(visit.period.events):
                due = (index >= 0) & ~ended
                outcome, pick, number = self._outcome(
                    at, visit, state, (pick, weight / widening(visit.period.end) * due), (flip, number)
                )
                state = {name: jnp.where(due, outcome.state[name], value) for name, value in state.items()}
                cash += jnp.where(due, outcome.cash * self._late_bond(self._rules.events[at], index, visit), 0.0)
                ended |= due & outcome.ends
            return (state, ended, luck, pick, number), _Happened(cash, ended, state)

        state = after_today(self._rules, jnp.full(self._size, self._today)).state
        first = state, jnp.zeros(self._size, bool), uniforms[0], Pick.of_none(uniforms[1]) if picks else None, 0
        last, happened = lax.scan(advance, first, self._visits)
        return happened, last[3]

    def _outcome(
        self, at: int, visit: _Visit, state: States, offer: tuple[Pick | None, jax.Array], flips: tuple[Any, jax.Array]
    ) -> tuple[Outcome, Pick | None, jax.Array]:
        """Of one event, with the pick among its comparisons, and the number of the next."""
        (pick, weight), (flip, number), arguments = offer, flips, (visit.points.spots, state)

        def rule(spots: jax.Array, state: States) -> Outcome:
            rules, spot = self._seeing(spots)
            return rules.events[at].outcome(visit.period.events[at], spot, state)

        if flip is not None:
            outcome, count = flipped(rule, arguments, self._size, flip - number)
            return outcome, None, number + count
        if pick is None:
            return rule(*arguments), None, number
        outcome, crossings = with_crossings(rule, arguments, self._size, self._blur * widening(visit.period.end))
        lasts = jnp.any(jnp.stack(jax.tree.leaves(crossings.change[1:])) != 0, axis=0)
        for offset, (kept, own) in enumerate(zip(crossings.kept, lasts, strict=True)):
            pick = pick.offered(number + offset, kept, weight * own)
        # One that changes only this date's cash needs no second run.
        cash = outcome.cash + crossings.added(jnp.where(lasts, 0.0, crossings.change.cash))
        return outcome._replace(cash=cash), pick, number + len(lasts)

    def _late_bond(self, event: Event, index: jax.Array, visit: _Visit) -> Numbers:
        pairs = zip(self._assets, visit.points.factors, strict=True)
        bonds = (late_bond(asset.model, event, index, factors) for asset, factors in pairs)
        return next((bond for bond in bonds if bond is not None), 1.0)

    def _backward(
        self, happened: _Happened, fitted: Regression | None, blur: AnyNumbers
    ) -> tuple[jax.Array, Regression | None]:
        rules, (last, final) = self._rules, jax.tree.map(lambda table: table[-1], (self._visits, happened))

        def payoff(spots: jax.Array, state: States) -> jax.Array:
            own, spot = self._seeing(spots)
            return own.payoff_in_force(Date(spot), state)

        def step_back(values: tuple[jax.Array, jax.Array], inputs: tuple) -> tuple[tuple, Regression | None]:
            """`held` is the contract in force, and `waiting` a knock-in that is not yet."""
            (held, waiting), (visit, now, fitted) = values, inputs
            held, waiting = held + self._while_alive(visit), waiting + self._while_alive(visit)
            held, at_hit = jnp.where(now.ended, 0.0, held), visit.factor * rules.rebate
            if needs_regression(rules):
                held, at_hit, fitted = self._with_right(visit, now, (held, at_hit), fitted, blur)
            elif rules.stops_on_touch:
                is_touched = rules.stop_value(rules.spot_from(visit.points.spots), {}) > 0
                held, at_hit = (jnp.where(is_touched, visit.factor * rules.size, own) for own in (held, at_hit))
            return self._before_the_date(visit, now, held + visit.factor * now.cash, waiting, at_hit), fitted

        # A one-touch has paid by the time that its payoff could jump.
        payoff_blur = None if rules.stops_on_touch else blur
        held = last.factor * cash_with_crossings(payoff, (last.points.spots, final.state), self._size, payoff_blur)
        waiting = last.factor * (rules.watch.cash if rules.watch and rules.knocks_in else 0.0) + jnp.zeros_like(held)
        (held, waiting), fitted = lax.scan(step_back, (held, waiting), (self._visits, happened, fitted), reverse=True)
        return (jnp.where(final.state[TOUCHED] > 0, held, waiting) if rules.knocks_in else held), fitted

    def _while_alive(self, visit: _Visit) -> Numbers:
        rules, period = self._rules, visit.period
        if rules.probe is None:
            return 0.0
        due = (jnp.abs(rules.probe.times - period.end) <= 2 * SAME_DATE * rules.maturity) & (period.end > period.start)
        own = 1.0 if visit.points.discount is None else visit.points.discount
        return jnp.sum(due * rules.probe.alive) * rules.size * own

    def _before_the_date(
        self, visit: _Visit, now: _Happened, held: jax.Array, waiting: jax.Array, at_hit: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """With the chance of a hit on the date, and since the visit before."""
        rules, seen = self._rules, visit.watched
        if seen is not None and rules.knocks_in:
            clear = exact(seen.before * seen.on_date)
            waiting = clear * waiting + (1 - clear) * held
        elif seen is not None and rules.knocks_out:
            held = at_hit + exact(seen.on_date) * (held - at_hit)
            held = exact(seen.before) * held + exact(seen.paid) * self._at_hit(visit, now.state)
        if rules.stops_on_touch:
            clear = visit.points.clear[-1]
            paid = clear * held + (1 - clear) * visit.factor * rules.size
            held = jnp.where(self._strike_is_out_of_reach(visit.period), held, paid)
        return held, waiting

    def _with_right(
        self, visit: _Visit, now: _Happened, values: tuple[jax.Array, jax.Array], fitted: Any, blur: jax.Array
    ) -> tuple[jax.Array, jax.Array, Regression]:
        """The values without a hit and with one, once the right has been used where it pays."""
        rules, (held, at_hit), period, sign = self._rules, values, visit.period, self._rules.stop_sign
        assert rules.right is not None

        def stop_value(spots: jax.Array, state: States) -> jax.Array:
            own, spot = self._seeing(spots)
            return own.stop_value(spot, state, period.stop)

        value = cash_with_crossings(stop_value, (visit.points.spots, now.state), self._size, blur)
        if rules.stops_any_time and self._market.dividends is not None:  # a dividend is foreseen, but a jump is not
            value = sign * jnp.maximum(
                sign * value, sign * stop_value(visit.points.spots + period.dividend[:, None], now.state)
            )
        worthwhile = ((value > 0) | (rules.right.value is not None)) & ~now.ended
        states = [] if rules.knocks_in else list(now.state.values())
        variables = regressors(rules, self._assets, visit.points.spots, visit.points.factors, states)
        gain, is_last = lax.stop_gradient(held / visit.factor - value), period.end >= self._visits.period.end[-1]
        if fitted is None:
            fitted = Regression.fitted(lax.stop_gradient(variables), gain, worthwhile & ~is_last)
        may_stop, paid = (rules.stops_any_time | (period.stop >= 0)) & worthwhile, visit.factor * value
        expected = fitted(variables)
        stops = may_stop & (sign * jnp.where(is_last, gain, expected) < 0)
        chosen = jnp.where(stops, paid, held)
        if blur is not None and not rules.stops_any_time:  # the rule is not quite the best, so it leaves a jump
            size = lax.stop_gradient(jnp.sum(may_stop * jnp.abs(expected)) / jnp.maximum(jnp.sum(may_stop), 1))
            change = lax.stop_gradient(jnp.where(may_stop & ~is_last, paid + held - 2 * chosen, 0.0))
            chosen -= change * slope_only(smooth_step(jnp.abs(expected), blur * size))
        return chosen, jnp.where(may_stop & (sign * (at_hit - paid) < 0), paid, at_hit), fitted

    def _at_hit(self, visit: _Visit, state: States) -> Numbers:
        """What a knock-out pays between dates. A level that has just begun to hold may be behind the spot."""
        rules, sign = self._rules, self._rules.stop_sign
        if not (rules.stops_any_time and rules.watches_continuously):
            return rules.rebate
        (lower, _), (upper, _), *_ = levels_between_dates(rules, visit.period)
        below = jnp.minimum(jnp.where(is_watched(lower), lower, visit.earlier), visit.earlier)
        above = jnp.maximum(jnp.where(is_watched(upper), upper, visit.earlier), visit.earlier)
        spot = jnp.where(visit.points.clear[0] < visit.points.clear[1], below, above)
        return sign * jnp.maximum(
            sign * rules.rebate, sign * self._seeing(visit.points.spots)[0].stop_value(spot, state)
        )

    def _strike_is_out_of_reach(self, period: Periods) -> jax.Array | bool:
        """Whether a continuous knock-out lies between any live spot and the strike."""
        rules = self._rules
        blocked: Any = False
        for level, side in levels_between_dates(rules, period)[:-1] if rules.knocks_out else ():
            blocked |= (rules.side == side) & (side * (rules.centre - level) > 0)
        return blocked

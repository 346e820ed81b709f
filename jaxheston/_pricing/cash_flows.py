"""A price taken apart by date, from the derivatives of one solve."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._contracts.rules import Probe, Rules
from jaxheston._descriptions.dates import SAME_DATE, falls_due, maturity_rounding
from jaxheston._descriptions.market import Market, discount
from jaxheston._descriptions.markets import Markets
from jaxheston._execution.inputs import Inputs, one_contract
from jaxheston._execution.run import chosen_method, run
from jaxheston._execution.task import Job, Results, Solve, described, read_price, rules_in_market
from jaxheston._methods.method import Method
from jaxheston._methods.today import after_today
from jaxheston._models.assets import spot_of
from jaxheston._models.interface import FactorModel

if TYPE_CHECKING:
    import pandas as pd


def cash_flows(
    contract: Contract, model: FactorModel, market: Market | Markets, method: Method | None = None
) -> "pd.DataFrame":
    """A row for each date on which the contract can pay or end.

    The columns are its `time`, the probability that it `ends` then, the expected `cash` that the date fixes, and that
    cash's `value` today. The values add up to the price, and `attrs["expected_life"]` is the mean time of the end. What
    happens between two dates, such as American exercise or a continuous knock-out, counts on the later one. Under a
    stochastic rate, expectations are weighted by the discount to each date.

    A contract from `read_contract` with a valuation date also gets each row's `date`, and its `pay_date`.
    """
    import pandas as pd

    method = chosen_method(method, Inputs(contract, model, market))
    if not method._takes_probes:
        raise ValueError(f"cash_flows needs a grid or paths, and {type(method).__name__} has none. Use method=ADI().")
    one_contract("cash_flows", contract, model, market)
    found = run(Job((_task,), interpolates=False, alone=True), Inputs(contract, model, market), method)
    flows = np.asarray(found["flows"], float) + 0.0  # which turns −0 into 0
    table = pd.DataFrame(flows, columns=["time", "ends", "cash", "value"])
    paid = np.asarray(found["paid"], float)
    is_date = np.asarray(found["is_date"]) > 0
    table = table.assign(paid=paid)[is_date | (table != 0).iloc[:, 1:].any(axis=1)]
    table = table.groupby(table.time.round(9), as_index=False, sort=True).agg(
        {"time": "first"} | dict.fromkeys(("ends", "cash", "value"), "sum") | {"paid": "max"}
    )
    times = {"pay_date": table.pop("paid"), "date": table.time}
    for name, own in times.items() if (today := vars(contract).get("_today")) else ():
        table.insert(0, name, pd.Timestamp(today) + pd.to_timedelta((365 * own).round(), unit="D"))
    table.attrs["expected_life"] = float(table.time @ table.ends)
    return table


def _dates(rules: Rules) -> tuple[jax.Array, jax.Array, jax.Array]:
    """In order, with the maturity in the place of any that is not to come. Also which count, and their cash's worth."""
    parts: list[Any] = [*rules.events, rules.right, rules.watch if rules.knocks_out else None]
    lists = [(rules.maturity[None], rules.worth)]
    lists += [(part.times, getattr(part, "worth", None)) for part in parts if part and part.times is not None]
    times = jnp.concatenate([own for own, _ in lists])
    worth = jnp.concatenate([jnp.ones_like(own) * (1.0 if value is None else value) for own, value in lists])
    to_come = (times > SAME_DATE * rules.maturity) & falls_due(times, rules.maturity)
    times = jnp.where(to_come & (times < rules.maturity - maturity_rounding(rules.maturity)), times, rules.maturity)
    order = jnp.lexsort((worth == 1, ~to_come, times))
    return times[order], jnp.diff(times[order], prepend=0.0) > 3 * SAME_DATE * rules.maturity, worth[order]


def _pay_times(rules: Rules, times: jax.Array) -> jax.Array:
    """When the cash that each of those times fixes is paid."""
    lists = [(own.times, own.pay_times) for own in (*rules.events, rules.right) if own and own.pay_times is not None]
    lists += [] if rules.pay_time is None else [(rules.maturity[None], rules.pay_time[None])]
    found = times
    for fixed, paid in lists:
        is_same = jnp.abs(times[:, None] - fixed[None]) <= 3 * SAME_DATE * rules.maturity
        found = jnp.maximum(found, jnp.max(is_same * paid[None], axis=1))
    return found


def _task(solve: Solve) -> tuple[Results, None]:
    (rules, model, market), method, actual = described(solve.inputs), solve.method, rules_in_market(solve.inputs)
    times, counts, worth = _dates(rules)

    def priced(probe: Probe) -> jax.Array:
        solved = method._solve(rules._replace(probe=probe._replace(times=times)), model, market)
        return read_price(solved, solve.inputs, method)[0]

    price, slopes = jax.value_and_grad(priced)(Probe(*jnp.zeros((4, times.size))))
    owed_times, owed = rules.receivable or (jnp.zeros(0), jnp.zeros(0))
    owed_values, last = owed * discount(market, owed_times), counts & (jnp.cumsum(counts) == jnp.sum(counts))

    # What the solve does not account for happens today, or else is what parity turns a put into a call with.
    today = after_today(actual, spot_of(actual, market))
    rest = price - jnp.sum(owed_values) - jnp.sum(slopes.value)
    is_hit = today.hit & rules.knocks_out
    is_stopped = (rules.right is not None) & ~jnp.any(slopes.value != 0) & (rest != 0)
    ends_today = jnp.any(is_hit | today.ended | is_stopped | (actual.maturity <= 0))
    paid_today = jnp.where(ends_today, rest, jnp.sum(today.cash))
    value = slopes.value + last * (rest - paid_today)
    cash = (slopes.cash + last * (rest - paid_today) / discount(market, times)) / worth
    late = [
        jnp.where(jnp.abs(own.times) <= SAME_DATE, own.worth, 0).max() for own in rules.events if own.worth is not None
    ]
    worth_today = jnp.max(jnp.stack([0.0, *late]))

    alive = slopes.alive / jnp.ravel(rules.size)[0] * ~last
    alive = jax.lax.cummin(jnp.clip(jnp.where(counts, alive, 1.0), 0, 1))
    ends = -jnp.diff(alive, prepend=1.0)
    rows = [
        jnp.stack([0.0, ends_today, paid_today / jnp.where(worth_today > 0, worth_today, 1.0), paid_today])[None],
        jnp.stack([times, ends, cash, value], axis=1) * ~ends_today,
        jnp.stack([owed_times, 0 * owed, owed, owed_values], axis=1),
    ]
    is_date = jnp.concatenate([jnp.zeros(1), counts & ~ends_today, 0 * owed])
    paid = jnp.concatenate([_pay_times(rules, jnp.append(0.0, times)), owed_times])
    return {
        "price": price[None],
        "flows": jnp.concatenate(rows)[None],
        "is_date": is_date[None],
        "paid": paid[None],
    }, None

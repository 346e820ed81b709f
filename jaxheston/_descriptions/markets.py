"""The markets of several assets, and the currency in which a contract on them pays."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.fields import check_fields, declare
from jaxheston._descriptions.market import Curve, Dividends, Market, with_spread
from jaxheston._descriptions.pytree import AnyNumbers, NumbersField, pytree, unchecked
from jaxheston._descriptions.validation import RATE, Range, by_name, check_names, check_type


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Quanto:
    """The `volatility` of an exchange rate, and its `correlation` with an asset that is quoted in another currency.

    The exchange rate is in the payment's currency per unit of the asset's.
    """

    volatility: NumbersField = declare(Range(0, 3, 0.1, hint="It is a decimal: 8% is 0.08."))
    correlation: NumbersField = declare(Range(-1, 1, 0.0))

    def __post_init__(self) -> None:
        check_fields(self)


@pytree
@dataclasses.dataclass(frozen=True)
class Markets:
    """The market of each of several assets, or of one that is quoted in another currency than the payment.

    Args:
        assets: a `Market` by name, which gives that asset's forward in its own currency.
        rate: of the payment's currency, a number or a `Curve`. It discounts.
        funding_spread: it is added to the rate.
        quanto: a `Quanto` for each asset that is quoted in another currency.

    Examples:
        >>> assets = {"SPX": Market(spot=5675, rate=0.04), "SX5E": Market(spot=5404, rate=0.02)}
        >>> market = Markets(assets=assets, rate=0.04, quanto={"SX5E": Quanto(volatility=0.08, correlation=-0.3)})
    """

    assets: dict[str, Market]
    rate: AnyNumbers = declare(RATE)
    funding_spread: AnyNumbers = declare(RATE, 0.0)
    quanto: dict[str, Quanto] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        check_fields(self, skip=[name for name, value in vars(self).items() if isinstance(value, Curve)])
        for field, kind in (("assets", Market), ("quanto", Quanto)):
            vars(self)[field] = by_name(f"Markets.{field}", getattr(self, field))
            for name, own in getattr(self, field).items():
                check_type(f"Markets.{field}[{name!r}]", own, kind)
        if not self.assets:
            raise ValueError("Markets.assets needs at least one asset.")
        check_names("Markets.quanto", self.quanto, "Markets.assets", self.assets)

    def _prepared(self, names: list[str]) -> "Markets":
        """For a contract on those assets."""
        assets = {name: self.assets[name]._prepared() for name in sorted(names)}
        quanto = {name: self.quanto[name] for name in assets if name in self.quanto}
        rate = self.rate if self.funding_spread is None else with_spread(self.rate, self.funding_spread)
        return unchecked(self, assets=assets, rate=rate, funding_spread=None, quanto=quanto)

    @property
    def dividends(self) -> Dividends | None:
        """Those of all assets in one list, whose amounts have a column for each asset in the order of the names."""
        lists: list[Any] = [self.assets[name].dividends for name in sorted(self.assets)]
        paying = [(own, unit) for own, unit in zip(lists, np.eye(len(lists)), strict=True) if own is not None]
        if not paying:
            return None
        times = jnp.concatenate([own.times for own, _ in paying])
        amounts = jnp.concatenate([own.amounts[:, None] * unit[None] for own, unit in paying])
        return unchecked(paying[0][0], times=times, amounts=amounts)

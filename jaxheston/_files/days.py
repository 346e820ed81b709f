"""A day's markets: each underlying's fit and currency, with the closes, the rates, the correlations and the quantos."""

import dataclasses
import datetime
import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxheston._calibration.calibrate import calibrate
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._calibration.report.fit import Fit
from jaxheston._descriptions.dates import DateWarning, warn
from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.market import Curve, Market
from jaxheston._descriptions.markets import Markets, Quanto
from jaxheston._descriptions.validation import check_type, require_one
from jaxheston._execution.progress import waiting_for
from jaxheston._files.fit_markets import dividends_on
from jaxheston._files.fits import load_fit
from jaxheston._files.quotes.reader import read_quotes
from jaxheston._files.tables.cells import listed
from jaxheston._files.tables.dates import DateReader, date_option, whole_days
from jaxheston._files.tables.settings import read_settings
from jaxheston._files.trades.fixings import Closes, Fixings, read_fixings
from jaxheston._files.trades.underlyings import identity_of
from jaxheston._models.correlations import CORRELATION
from jaxheston._models.interface import FactorModel
from jaxheston._models.joint import Joint

DaySource: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Day"

_COMMON = ("date", "fixings", "correlation", "rates", "quanto")
_OF_MARKET = ("spot", "rate", "dividend_yield", "funding_spread", "borrow")
_OF_UNDERLYING = ("fit", "chain", "model", "mixing", "currency", "fixings", *_OF_MARKET)


class Listing(NamedTuple):
    """One underlying. `market` is the fit's, with what the day says in its place."""

    fit: Fit
    market: Market
    currency: str


@dataclasses.dataclass(frozen=True)
class Day:
    """`failures` says why an underlying has no listing. `correlation` is one number, or a dictionary by sorted pair."""

    date: np.datetime64
    listings: dict[str, Listing]
    failures: dict[str, str]
    fixings: Fixings | None
    correlation: Any
    rates: dict[str, Any]  # by currency
    quantos: dict[tuple[str, str], Quanto]  # by the underlying and the payment's currency
    files: tuple[Path, ...] = ()  # that it was read from

    def spell(self, name: str) -> str:
        """Its own name for an underlying."""
        known = [*self.listings, *self.failures]
        own = name if name in known else next((own for own in known if identity_of(own) == identity_of(name)), None)
        if own is None:
            raise ValueError(f"The markets have no underlying {name[:40]}. They have {listed(known)}.")
        return own

    def named(self, names: Sequence[str], currency: str) -> tuple[tuple[str, ...], str]:
        """A trade's underlyings as it spells them, and the trade's currency, which by default is theirs."""
        if not names and len(self.listings) + len(self.failures) > 1:
            raise ValueError("The trade names no underlying, and the markets have several.")
        own = tuple(map(self.spell, names)) or (*self.listings, *self.failures)
        if failed := [name for name in own if name in self.failures]:
            raise ValueError(f"{failed[0]} has no fit: {self.failures[failed[0]]}")
        currencies = {self.listings[name].currency for name in own}
        if not currency and len(currencies) > 1:
            raise ValueError(f"The underlyings are in {listed(sorted(currencies))}, so the trade needs a currency.")
        return own, currency or currencies.pop()

    def inputs(self, names: Sequence[str], currency: str, is_wrapped: bool) -> tuple[FactorModel, Market | Markets]:
        """The model and the market of a trade. One asset in its own currency keeps its plain `Market`."""
        listings = {name: self.listings[name] for name in names}
        foreign = [name for name, own in listings.items() if own.currency != currency]
        if not foreign and not is_wrapped:
            return listings[names[0]].fit.model, listings[names[0]].market
        if lacking := [name for name in foreign if (name, currency) not in self.quantos]:
            raise ValueError(
                f'{lacking[0]} is not in {currency}, so the markets need the quanto "{lacking[0]}/{currency}".'
            )
        at_home = [own.market for own in (*listings.values(), *self.listings.values()) if own.currency == currency]
        if currency not in self.rates and not at_home:
            raise ValueError(f"The markets have no rate for {currency}. Give it under rates.")
        rate = self.rates[currency] if currency in self.rates else at_home[0].rate
        spread = next((own.market.funding_spread for own in listings.values() if own.currency == currency), 0.0)
        quantos = {name: self.quantos[name, currency] for name in foreign}
        market = Markets({name: own.market for name, own in listings.items()}, rate, spread, quantos)
        correlation = self.correlation
        if isinstance(correlation, dict):
            if lacking := [pair for pair in itertools.combinations(sorted(names), 2) if pair not in correlation]:  # type: ignore[misc]
                raise ValueError(f'The markets need the correlation "{"/".join(lacking[0])}".')
            correlation = {pair: correlation[pair] for pair in itertools.combinations(sorted(names), 2)}
        return Joint({name: own.fit.model for name, own in listings.items()}, correlation), market


def read_markets(source: DaySource) -> Day:
    """A day's markets from a TOML or JSON file, or a dictionary of the same form. Chains are fitted now.

    `price_book`, `explain` and `market_scenarios` take the result, so that several reports need one set of fits.
    An underlying whose fit fails is reported in `failures`, and only its trades are refused.
    """
    if isinstance(source, Day):
        return source
    is_file = not isinstance(source, Mapping)
    given: Mapping[str, Any] = source if isinstance(source, Mapping) else read_settings(source, "a day's markets")
    files = [Path(source).expanduser()] if is_file else []  # type: ignore[arg-type]

    def located(own: Any) -> Any:
        if isinstance(own, str | os.PathLike):
            files.append(own := (files[0].parent if is_file else Path()) / Path(own).expanduser())
        return own

    entries = {str(name): own for name, own in given.items() if name not in _COMMON}
    for name, entry in entries.items():
        _check_entry(name, entry)
    if not entries or len(set(map(identity_of, entries))) < len(entries):
        raise ValueError("The markets need one table for each underlying, such as [SPX], and no more than one.")
    if (date := date_option("The markets' date", given.get("date"), DateReader())) is None:
        raise ValueError("The markets need their date, as in date = 2026-03-13.")
    rates = {str(currency).upper(): _rate(own) for currency, own in _table(given, "rates").items()}
    tables = [located(own["fixings"]) for own in (given, *entries.values()) if own.get("fixings") is not None]
    day = Day(whole_days(date), {}, {}, None, {}, rates, {})
    for number, (name, entry) in enumerate(entries.items()):
        paths = {key: located(entry[key]) for key in ("fit", "chain") if key in entry}
        try:
            with waiting_for(f"Fitting {name}, {number + 1} of {len(entries)}"):
                day.listings[name] = _listing(name, {**entry, **paths}, day)
        except (ValueError, OSError) as error:
            day.failures[name] = str(error)
    owners = [name for name, own in (("", given), *entries.items()) if own.get("fixings") is not None]
    pairs = {"correlation": _correlation(given.get("correlation", {}), day), "quantos": _quantos(given, day)}
    return dataclasses.replace(day, fixings=_closes(tables, owners), files=tuple(files), **pairs)


def _check_entry(name: str, entry: Any) -> None:
    if not isinstance(entry, Mapping):
        raise ValueError(
            f"The markets have no field {name[:40]!r}. Beside the underlyings, they take {', '.join(_COMMON)}."
        )
    if unknown := [str(key) for key in entry if key not in _OF_UNDERLYING]:
        raise ValueError(f"{name[:40]} has no field {unknown[0][:40]!r}. Its fields are {', '.join(_OF_UNDERLYING)}.")
    if ("fit" in entry) == ("chain" in entry) or not isinstance(entry.get("currency"), str):
        raise ValueError(f"{name[:40]} needs a currency, and either a fit or a chain.")
    if "fit" in entry and {"model", "mixing"} & entry.keys():
        raise ValueError(f"{name[:40]} has a fit, so leave out model and mixing, which say how to fit a chain.")


def _table(given: Mapping[str, Any], key: str) -> Mapping[Any, Any]:
    if not isinstance(table := given.get(key, {}), Mapping):
        raise ValueError(f"The markets' {key} must be a table of names and values.")
    return table


def _built(kind: Any, given: Any) -> Any:
    try:
        return kind(**given) if isinstance(given, Mapping) else given
    except TypeError:
        raise ValueError(f"A {kind.__name__} needs just {' and '.join(kind.__dataclass_fields__)}.") from None


def _rate(given: Any) -> Any:
    return Market(spot=1.0, rate=_built(Curve, given)).rate


def _listing(name: str, entry: Mapping[str, Any], day: Day) -> Listing:
    currency, today = entry["currency"].strip().upper(), day.date.astype("M8[D]").item()
    own = {key: entry[key] if key == "spot" else _rate(entry[key]) for key in _OF_MARKET if key in entry}
    own = {"rate": day.rates[currency]} | own if currency in day.rates else own
    if "fit" in entry:
        fit = entry["fit"] if isinstance(entry["fit"], Fit) else load_fit(entry["fit"])
    else:
        stated = {key: own.pop(key) for key in ("spot", "rate", "dividend_yield") if key in own}
        quotes = (
            entry["chain"] if isinstance(entry["chain"], Quotes) else read_quotes(entry["chain"], date=today, **stated)
        )
        fit = calibrate(quotes, model=entry.get("model", "heston"), mixing=entry.get("mixing"))
        own = stated | own if isinstance(entry["chain"], Quotes) else own
    market = dataclasses.replace(fit.market, **own, dividends=dividends_on(today, fit.market.dividends, fit.date))
    if batch_shape(market):
        raise ValueError("Its fit has a market for each quote, so give its spot, rate and dividend_yield.")
    if isinstance(fit.date, datetime.date) and fit.date != today and "spot" not in own:
        warn(f"The fit of {name} is of {fit.date}, and gives its spot. The markets are of {today}.", DateWarning)
    return Listing(fit, market, currency)


def _closes(tables: list[Any], owners: list[str]) -> Fixings | None:
    """One underlying's own table needs no name in it, and takes the place of the common one's column."""
    series: list[Closes] = []
    for table, owner in zip(tables, owners, strict=True):
        fixings = read_fixings(table)
        if owner:
            series = [own for own in series if identity_of(owner) not in map(identity_of, own.names)]
        series += (
            [fixings.of(owner if len(fixings.series) > 1 else None)._replace(names=(owner,))]
            if owner
            else fixings.series
        )
    return Fixings("the markets' table of closes", series) if tables else None


def _pair(key: Any, label: str, example: str) -> tuple[str, str]:
    pair = key.rsplit("/", 1) if isinstance(key, str) else key
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f'The markets\' {label} must have keys such as "{example}", got {key!r}.')
    return str(pair[0]).strip(), str(pair[1]).strip()


def _correlation(given: Any, day: Day) -> Any:
    if hasattr(given, "columns"):
        given = {pair: given.loc[pair] for pair in itertools.permutations(given.columns, 2)}
    if not isinstance(given, Mapping):
        return float(require_one("The markets' correlation", given, CORRELATION))
    pairs: dict[tuple[str, ...], float] = {}
    for key, value in given.items():
        pair = tuple(sorted(map(day.spell, _pair(key, "correlation", "SPX/RTY"))))
        value = float(require_one(f"The correlation of {' and '.join(pair)}", value, CORRELATION))
        if pair[0] == pair[1] or abs(pairs.setdefault(pair, value) - value) > 1e-9:
            raise ValueError(f"The correlation of {' and '.join(pair)} is given twice, or is of one underlying.")
    return pairs


def _quantos(given: Mapping[str, Any], day: Day) -> dict[tuple[str, str], Quanto]:
    found = {}
    for key, own in _table(given, "quanto").items():
        name, currency = _pair(key, "quanto", "SX5E/USD")
        check_type(f"The quanto {key}", quanto := _built(Quanto, own), Quanto)
        found[day.spell(name), currency.upper()] = quanto
    return found

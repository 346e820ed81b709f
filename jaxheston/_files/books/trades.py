"""A book's rows as trades. Options that differ only in plain numbers are read together, as one batch."""

import itertools
import json
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxheston._contracts.aged import Ended
from jaxheston._contracts.option import Option
from jaxheston._contracts.several import is_on_several
from jaxheston._descriptions.dates import warn
from jaxheston._descriptions.market import Market
from jaxheston._execution.batch import Batch, by_form
from jaxheston._execution.inputs import check_dates, prepared_inputs
from jaxheston._files.books.one_market import OneMarket, names_in
from jaxheston._files.books.records import UNREADABLE, open_records
from jaxheston._files.books.request import CHUNK_ROWS, OK, Parsed, Request
from jaxheston._files.days import Day
from jaxheston._files.fit_markets import dividends_on
from jaxheston._files.tables.cells import cell_at, listed, text
from jaxheston._files.tables.dates import DateReader, date_option, whole_days
from jaxheston._files.tables.numbers import NumberReader
from jaxheston._files.tables.sources import Source
from jaxheston._files.trades.cells import Differs, Many, as_value, is_empty
from jaxheston._files.trades.columns import (
    MARKET_ROLES,
    NAMES,
    SEVERAL_KEYS,
    Columns,
    builder_of,
    builders,
    fields_of,
    role_by_content,
    snake,
)
from jaxheston._files.trades.fixings import read_fixings
from jaxheston._files.trades.times import NoValuationDate
from jaxheston._files.trades.trade import MOST_MONTHS, NotYetTraded, Trade, TradeReader
from jaxheston._files.trades.underlyings import names_several
from jaxheston._models.catalogue import lacking, named_by, parameter_names, with_parameters
from jaxheston._models.interface import FactorModel
from jaxheston._models.parameters import parameters_of

_NUMBERS = (
    "strike",
    "lower",
    "upper",
    "barrier",
    "rebate",
    "cash",
    "quantity",
    "multiplier",
    "years",
    "days",
    "reference",
    *MARKET_ROLES,
)
_TO_MARK = "If it is only a label, mark it with columns={'label': [NAME]} (--column label=NAME)."
_ROWS_TO_JUDGE = 1000  # what a column of an unusual name holds
_GREEKS, _ALSO_GREEKS = {"delta", "gamma", "vega", "vanna", "volga"}, {"theta", "rho"}


class Trades:
    """`parameters` are those of the model for which rows give their own values, and `kind` is the model's type."""

    def __init__(self, source: Source, request: Request) -> None:
        known = dict.fromkeys([*(parameters_of(type(request.model)) if request.model else ()), *parameter_names()])
        self._columns, self._request = Columns(request.columns, known), request
        self.header, self._rows, self._table = open_records(source, request.sheet, self._columns)
        first = list(itertools.islice(self._rows, _ROWS_TO_JUDGE))
        self._rows = itertools.chain(first, self._rows)
        self._columns.adopt(self.header, [[cell_at(row, at) for row in first] for at in range(len(self.header))])
        self.separator = None if self._table is None else self._table.separator
        self.schema = None if self._table is None else self._table.schema
        self.kind, self.parameters = self._model_columns([name for name in known if name not in NAMES])
        self._roles = [getattr(self._columns.meaning(header), "role", None) for header in self.header]
        day = request.day
        if day is not None:
            self._check_no_own_market()
        elif "spot" not in request.market and "spot" not in self._roles:
            raise ValueError("The book has no spot column, so it needs a market (--model FIT or --spot).")
        elif request.model is None and (missing := lacking(self.kind, self.parameters)):
            raise ValueError(f"The book has no {missing[0]} column, so it needs a model (--model FIT).")
        today = day.date if day else date_option("date", request.date, DateReader(request.dayfirst))
        self._reader = TradeReader(
            self._columns,
            NumberReader(request.decimal, self.separator),
            DateReader(request.dayfirst),
            today and whole_days(today),
            (day.fixings if day else None)
            if request.fixings is None
            else read_fixings(request.fixings, self._columns.of_fixings, request.dayfirst),
            request.market.get("spot"),
            tuple(self.parameters),
            spell=day.spell if day else str,
            skips_later=request.skips_later,
        )
        self._one_market = OneMarket()

    def _check_no_own_market(self) -> None:
        for header, role in zip(self.header, self._roles, strict=True):
            if role in (*MARKET_ROLES, "valuation_date", *self.parameters):
                raise ValueError(
                    f"The markets give each trade its model, market and date, but the book has the column "
                    f"{text(header)!r}. {_TO_MARK}"
                )

    def _model_columns(self, known: list[str]) -> tuple[type[FactorModel], list[str]]:
        """Beside a delta or a vega, a theta or a rho is a Greek. Another model's parameter is a label."""
        meanings = ((self._columns.meaning(header), header) for header in self.header)
        found = {meaning.role: header for meaning, header in meanings if meaning and meaning.role in known}
        guessed = {name for name in _ALSO_GREEKS & found.keys() if self._columns.meaning(found[name]).rank >= 0}  # type: ignore[union-attr]
        names = {snake(header).removeprefix("result_") for header in self.header}
        if (
            guessed
            and names & _GREEKS
            and not {"v0", "kappa", "sigma"} <= found.keys()
            and not any(snake(h) == f"result_{min(guessed)}" for h in self.header)
        ):
            if found.keys() & {"v0", "kappa", "sigma"}:
                raise ValueError(
                    f"The column {min(guessed)} could be a Greek or the model's parameter. Say which with columns= "
                    f"(--column label={min(guessed)}, or --column {min(guessed)}={min(guessed)})."
                )
            for name in guessed:
                self._columns.mark_as_label(found.pop(name))
        model = self._request.model
        kind = type(model) if model else named_by(["volatility"] if found.keys() == {"volatility"} else [])
        if "volatility" in found and "volatility" not in parameters_of(kind):
            self._columns.mark_as_label(header := found.pop("volatility"))
            warn(
                f"The column {text(header)!r} was not read, since {kind.__name__} has no volatility. {_TO_MARK}",
                UserWarning,
            )
        with_parameters(kind, found)
        return kind, [name for name in known if name in found]

    @property
    def decimal(self) -> str:
        return self._reader.numbers.decimal or "."

    def _is_a_term(self, at: int) -> bool:
        """Whether that column has a role, or is a field of some contract in a book that names its contracts."""
        fields = {name for build in builders().values() for name in fields_of(build)}
        has_contracts = bool({"contract", "product"} & set(self._roles))
        name = snake(re.sub(r"\..*|\s*[(\[].*|[ _]?(%|pct|percent)$", "", text(self.header[at]), flags=re.IGNORECASE))
        return self._roles[at] is not None or (has_contracts and name in fields) or name in SEVERAL_KEYS

    @property
    def notes(self) -> list[str]:
        if self._table is None:
            return []
        read = ", ".join(text(header) for at, header in enumerate(self.header) if self._is_a_term(at))
        return [
            *self._table.notes,
            f"Columns read: {read}.",
            *["Read bare expiries as days."] * self._reader.counts_days,
        ]

    def _warn_of_unread_columns(self) -> None:
        named = [header for at, header in enumerate(self.header) if text(header) and not self._is_a_term(at)]
        if unread := [repr(text(own)) for own in named if own != UNREADABLE and not self._columns.is_known_label(own)]:
            warn(
                f"These columns of the book were not read: {listed(unread, len(unread))}. If one holds a term, map it "
                f"with columns= (--column FIELD=NAME). {_TO_MARK}",
                UserWarning,
            )

    def __iter__(self) -> Iterator[Parsed]:
        self._warn_of_unread_columns()
        said: set[str] = set()
        while rows := list(itertools.islice(self._rows, CHUNK_ROWS)):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                parsed = self._parsed(rows)
            for warning in caught:  # one of each kind, however many rows gave it
                if (kind := str(warning.message)[:24]) not in said:
                    said.add(kind)
                    warnings.warn(warning.message, stacklevel=4)
            yield parsed

    def _parsed(self, rows: list[list[Any]]) -> Parsed:
        count, width = len(rows), len(self.header)
        status, remarks, quantities = np.full(count, OK, object), np.full(count, "", object), np.zeros(count)
        columns = [[cell_at(row, at) for row in rows] for at in range(width)]
        status[[any(map(text, row[width:])) for row in rows]] = "the row has more cells than the header"
        currencies = self._check_one_market(columns, status)
        numbers, groups, trades, undated = self._plain_numbers(columns), [], [], 0
        pending = self._alike(columns, numbers, np.flatnonzero(status == OK))
        while pending:
            index = pending.pop()
            given = {header: column[index[0]] for header, column in zip(self.header, columns, strict=True)}
            if len(index) > 1:
                given |= {
                    self.header[at]: Many(own[index]) for at, own in numbers.items() if not np.isnan(own[index[0]])
                }
            try:
                if all(is_empty(as_value(cell)) for cell in given.values()):
                    remarks[index] = "blank"
                    continue
                if given.get(UNREADABLE) is not None:
                    raise ValueError("the line is not a JSON object in which each key appears once")
                trade = self._reader.read(given)
                if (day := self._request.day) is not None:
                    names, currencies[index] = named = day.named(trade.underlyings, trade.currency)
                    trade = trade._replace(underlyings=names, currency=named[1])
                groups.append((index, self._batch(trade, len(index))))
                trades.append((index, trade))
            except NotYetTraded:
                remarks[index] = "blank"
            except Differs as difference:
                pending += [index[difference.labels == label] for label in np.unique(difference.labels)]
            except ValueError as error:
                if len(index) > 1:
                    pending += np.array_split(index, min(len(index), 8))
                else:
                    status[index], undated = str(error), undated + isinstance(error, NoValuationDate)
            else:
                has_column = self._table is not None and "quantity" in self._roles
                quantities[index] = (np.nan if has_column else 1.0) if trade.quantity is None else trade.quantity
                quantities[index] *= trade.multiplier
                remarks[index] = f"ended: {trade.contract.reason}" if isinstance(trade.contract, Ended) else ""
        if undated == count and self._table is not None:
            raise ValueError("The book has dates but no valuation date. Supply it with date= (--date).")
        cells = rows if self._table is not None else [list(map(_as_cell, row)) for row in rows]
        return Parsed(cells, status, remarks, quantities, currencies, by_form(groups[::-1]), trades)

    def _check_one_market(self, columns: list[list[Any]], status: np.ndarray) -> np.ndarray:
        """Refuse the rows without a spot of their own if they are on different things. Return each row's currency."""

        def under(role: str) -> list[int]:
            places = [at for at, own in enumerate(self._roles) if own == role]
            return sorted(places, key=lambda at: getattr(self._columns.meaning(self.header[at]), "rank", 0))

        shares = np.ones(len(status), bool)
        for at in under("spot"):
            shares &= [is_empty(as_value(cell)) for cell in columns[at]]
        names = {
            role: names_in([columns[at] for at in under(role)], len(status)) for role in ("underlying", "currency")
        }
        for role, own in names.items():
            if (
                under(role)
                and not self._request.day
                and (refusal := self._one_market.refusal(role, self.header[under(role)[0]], own[shares]))
            ):
                status[shares & (status == OK)] = refusal
        return names["currency"]

    def _plain_numbers(self, columns: list[list[Any]]) -> dict[int, np.ndarray]:
        """By column, with NaN where a cell is anything else. It also learns how the file writes numbers and dates."""
        reader, found = self._reader, {}
        texts = {
            at: {cell for cell in own if isinstance(cell, str)} for at, own in enumerate(columns) if self._is_read(at)
        }
        reader.numbers.learn(
            cell
            for at, own in texts.items()
            if self._roles[at] in (*_NUMBERS, "expiry", *self.parameters)
            for cell in own
        )
        reader.dates.learn_if_agreed(cell for own in texts.values() for cell in own)
        for at, role in enumerate(self._roles):
            if role in (*_NUMBERS, "expiry", *self.parameters):
                known = {cell: _plain_number(cell, reader.numbers) for cell in texts[at]}
                values = np.array(
                    [
                        known[c] if isinstance(c, str) else c if type(c) in (float, int, np.float64) else np.nan
                        for c in columns[at]
                    ],
                    float,
                )
                if role != "expiry":
                    found[at] = values
                elif text(self.header[at]).lower() == "maturity":
                    found[at] = np.where(values <= 100, values, np.nan)
                elif (bare := values[values < 20_000]).size:
                    # It takes most of the rows, so that one stray number cannot change the others.
                    reader.counts_days |= bool(np.mean(bare > 10) > 1 / 2 and bare.max() > MOST_MONTHS)
        return found

    def _is_read(self, at: int) -> bool:
        return (
            self._roles[at] is not None
            or "." in text(self.header[at])
            or self._columns.looks_like_a_term(self.header[at])
        )

    def _alike(self, columns: list[list[Any]], numbers: dict[int, np.ndarray], index: np.ndarray) -> list[np.ndarray]:
        """The rows in groups that can be read together. Only options that need no history are."""

        def key(cell: Any) -> Any:
            return cell if isinstance(cell, str) else repr(cell)

        keys = []
        for at, column in enumerate(columns):
            if at in numbers:
                keys.append(
                    [
                        key(cell) if value != value else None
                        for cell, value in zip(column, numbers[at].tolist(), strict=True)
                    ]
                )
            elif self._roles[at] == "underlying":  # it may hold each option's own symbol
                several = {own: names_several(own) for own in {cell for cell in column if isinstance(cell, str)}}
                keys.append(
                    [
                        (several[cell] or bool(self._request.day)) and cell if isinstance(cell, str) else key(cell)
                        for cell in column
                    ]
                )
            elif self._is_read(at) or snake(self.header[at]) in (
                UNREADABLE,
                "payoff",
                "quanto",
                "basket",
                *SEVERAL_KEYS,
            ):
                keys.append(list(map(key, column)))
            elif self._columns.may_hold_terms(self.header[at]):
                keys.append([cell if role_by_content(cell) else None for cell in column])
        named = [column for column, role in zip(columns, self._roles, strict=True) if role in ("contract", "product")]
        others = {cell for column in named for cell in set(map(key, column)) if builder_of(cell) not in (None, Option)}
        groups: dict[Any, list[int]] = {}
        all_keys = list(zip(*keys, strict=True))
        is_alone = self._reader.fixings is not None or self._request.skips_later
        for row in index.tolist():
            alone = is_alone or (others and any(key(column[row]) in others for column in named))
            groups.setdefault(row if alone else all_keys[row], []).append(row)
        return [np.array(rows) for rows in groups.values()][::-1]

    def _batch(self, trade: Trade, size: int) -> Batch:
        day = self._request.day
        inputs = prepared_inputs(trade.contract, *(inputs_on(day, trade) if day else self._own_inputs(trade)))
        check_dates(inputs)
        batch, shape = Batch.of(inputs)
        if shape not in ((), (size,)) or (size == 1 and shape):
            raise ValueError("A trade is one contract, but one of its terms is a list.")
        return batch._replace(size=size)

    def _own_inputs(self, trade: Trade) -> tuple[FactorModel, Market]:
        if is_on_several(trade.contract):
            raise ValueError("The trade is on several underlyings, so it needs markets= (--markets).")
        market = {**self._request.market, **trade.market}
        if "dividends" in market:
            market["dividends"] = dividends_on(trade.today, market["dividends"], self._request.dividends_date)
        for name in MARKET_ROLES[:3]:  # a blank rate is zero only if the book has no such column at all
            if name not in market and (name == "spot" or (self._table is not None and name in self._roles)):
                raise ValueError(f"{name} is missing")
        return self._model(trade), Market(**market)

    def _model(self, trade: Trade) -> FactorModel:
        """A row that gives parameters beyond the common model's, such as jumps, is priced by a model that has them."""
        common = self._request.model
        if common is not None and not trade.parameters:
            return common
        kind = with_parameters(self.kind, trade.parameters)
        own = {
            name: cell.number(self._reader.numbers, parameters_of(kind)[name].valid)
            for name, cell in trade.parameters.items()
        }
        values = (vars(common) if common else {}) | own
        if missing := lacking(kind, values):
            raise ValueError(f"{missing[0]} is missing")
        return kind(**values)


def inputs_on(day: Day, trade: Trade) -> tuple[FactorModel, Any]:
    """One that has ended is only cash, so any one underlying serves it."""
    if isinstance(trade.contract, Ended) or not is_on_several(trade.contract):
        at_home = [name for name in trade.underlyings if day.listings[name].currency == trade.currency]
        return day.inputs((at_home or trade.underlyings)[:1], trade.currency, is_wrapped=False)
    return day.inputs(trade.underlyings, trade.currency, is_wrapped=True)


def _plain_number(cell: str, reader: NumberReader) -> float:
    if "," not in cell and reader.decimal != "," and (reader.separator in (",", None) or reader.decimal == "."):
        try:
            return float(cell) if "_" not in cell else np.nan
        except ValueError:
            return np.nan
    if not cell.replace(",", "").replace(".", "").lstrip("-").isdigit():
        return np.nan
    try:
        return float(reader.read([cell]).values[0])
    except ValueError:
        return np.nan


def _as_cell(value: Any) -> Any:
    return json.dumps(value, default=str) if isinstance(value, list | dict) else value

"""JSON and JSON Lines: records at any depth, each with the fields of the objects around it."""

import functools
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, TypeAlias

from jaxheston._files.tables.cells import Table
from jaxheston._files.tables.dates import is_date
from jaxheston._files.tables.headers import QUOTE_NAMES, Vocabulary, side_of, simplified
from jaxheston._files.tables.numbers import is_number

Record: TypeAlias = dict[str, Any]

# Around the records, and in an object about the underlying, these describe the underlying and not an option.
_OF_UNDERLYING = {
    "price",
    "last",
    "lastprice",
    "close",
    "mark",
    "mid",
    "bid",
    "ask",
    "value",
    "iv",
    "volatility",
    "type",
}
_KEYS = ("date key", "number key")
_PRICES = {"bid", "ask", "price", "last", "vol"}
_SYMBOL = re.compile(r"\d{6}[CP]\d|\d-[CP]$")
_recognise = functools.lru_cache(1024)(Vocabulary(QUOTE_NAMES).recognise)
_OF_ANOTHER_TIME = {"day", "dailybar", "minutebar", "prevdailybar", "prevday"}


def json_table(name: str, content: str) -> Table:
    try:
        records = list(_records(_parsed(content), {}, ""))
    except json.JSONDecodeError as error:
        raise ValueError(f"{name} is not valid JSON: {error.msg.lower()} in line {error.lineno}.") from None
    except RecursionError:
        raise ValueError(f"{name} is nested too deeply to be a table.") from None
    if not records:
        raise ValueError(f"{name} holds no list of records.")
    # Other lists, such as of messages, have other fields.
    usual = Counter(own for own, _ in records for _ in own).most_common(1)
    kept = [
        fields for own, fields in records if usual and 2 * len(own & usual[0][0]) >= min(len(own), len(usual[0][0])) > 0
    ]
    names = list(dict.fromkeys(key for fields in kept for key in fields))
    rows = ([fields.get(key) for key in names] for fields in kept)
    return Table(name, enumerate((names, *rows), 1))


def _parsed(content: str) -> Any:
    """One value, or a list of those that follow each other."""
    decoder, values, position = json.JSONDecoder(), [], 0
    while found := re.compile(r"\S").search(content, position):
        value, position = decoder.raw_decode(content, found.start())
        values.append(value)
    return values[0] if len(values) == 1 else values


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and any(isinstance(item, dict | list) for item in value))


def _holds_records(key: str, value: Any) -> bool:
    if not isinstance(value, dict):
        return _is_nested(value)
    return bool(side_of(key)) or _is_keyed(value) or any(_holds_records(*item) for item in value.items())


def _is_keyed(value: Record) -> bool:
    """Whether its keys are data, such as symbols, dates or strikes."""
    return bool(value) and all(_is_nested(item) and re.search(r"\d", key) for key, item in value.items())


def _by_columns(node: Record) -> list[Record] | None:
    """The records of a table that is stored as columns, as pandas and some services write it."""
    if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        return [
            dict(zip(map(str, node["columns"]), row, strict=False)) for row in node["data"] if isinstance(row, list)
        ]
    columns = {
        key: list(value.values()) if isinstance(value, dict) else value
        for key, value in node.items()
        if (isinstance(value, list) and not _is_nested(value))
        or (isinstance(value, dict) and all(map(str.isdigit, value)) and not any(map(_is_nested, value.values())))
    }
    lengths = {len(column) for column in columns.values()}
    if len(columns) < max(3, len(node) / 2) or len(lengths) > 1 or 0 in lengths:
        return None
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _fields(node: Record, parent: str = "") -> Record:
    """Its plain values, and then those of the plain objects in it."""
    about = parent.startswith("underlying")
    fields = {
        f"underlying_{key}" if about and simplified(key) in _OF_UNDERLYING else key: (
            ";".join(map(str, value)) if isinstance(value, list) else value
        )
        for key, value in node.items()
        if not _is_nested(value)
    }
    for key, value in node.items():
        if isinstance(value, dict) and not _holds_records(key, value):
            for name, item in _fields(value, simplified(key)).items():
                fields[f"{key}.{name}" if name in fields or simplified(key) in _OF_ANOTHER_TIME else name] = item
    return fields


def _key_as_field(key: str) -> Record:
    """The names of dates and numbers rank last, so that a record's own expiry and strike outrank them."""
    if is_date(key.partition(":")[0]):
        return {"date key": key.partition(":")[0]}
    if is_number(key):
        return {"number key": key}
    return {"contract": key} if re.match(r"[A-Z].*\d", key) else {}


def _roles(fields: Record) -> set[str]:
    return {header.role for name in fields if (header := _recognise(name))}


def _has_symbol(fields: Record) -> bool:
    return any(isinstance(value, str) and _SYMBOL.search(value) for value in fields.values())


def _is_an_option(known: Record, fields: Record, inner: Record) -> bool:
    """Then its lists, such as of deliverables or of orders, are details and not more options."""
    if not (_has_symbol(fields) or {"strike", "kind"} <= _roles(known)) or any(map(side_of, inner)):
        return False
    details = [_roles(own) for name, value in inner.items() for _, own in _records(value, {}, name)]
    if any("strike" in roles for roles in details):
        return False
    return bool(_roles(fields) & {"bid", "ask"}) or not any(roles & _PRICES for roles in details)


def _records(node: Any, around: Record, key: str) -> Iterator[tuple[frozenset[str], Record]]:
    """Each record's own names, and its fields."""
    around = around | {"side": key} if side_of(key) else around
    if isinstance(node, list):
        for item in node:
            yield from _records(item, around, "")
    elif isinstance(node, dict) and (table := _by_columns(node)) is not None:
        yield from _records(table, around, "")
    elif isinstance(node, dict):
        fields = _fields(node)
        inner = {name: value for name, value in node.items() if _is_keyed(node) or _holds_records(name, value)}
        if inner and _is_an_option(around | fields, fields, inner):
            inner = {}
        if not inner:
            fields |= {} if _has_symbol(fields) else {name: around[name] for name in _KEYS if name in around}
            around = {name: value for name, value in around.items() if name not in _KEYS}
            yield frozenset(fields), fields | {name: value for name, value in around.items() if name not in fields}
        outer = (
            {f"underlying_{n}" if simplified(n) in _OF_UNDERLYING else n: v for n, v in fields.items()} if inner else {}
        )
        for name, value in inner.items():
            named = _key_as_field(name) if _is_keyed(node) else {}
            yield from _records(value, around | outer | named, name)

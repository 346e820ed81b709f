"""A contract from a term sheet. The sheet names the contract's class and its fields, so no contract needs code here."""

import dataclasses
import datetime
import difflib
import inspect
import os
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from jaxheston._contracts import catalogue  # noqa: F401  (it defines the contracts that a sheet may name)
from jaxheston._contracts.interface import Contract
from jaxheston._contracts.option import Barrier, Bermudan, Digital, Option
from jaxheston._descriptions.fields import Declared, batch_fields, declarations
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._files.tables.headers import simplified
from jaxheston._files.tables.settings import read_settings
from jaxheston._files.years import years

LABELS = ("id", "name", "description", "comment", "isin", "book", "currency", "underlying", "quantity")
_PARTS: dict[str, type] = {"barrier": Barrier, "exercise": Bermudan, "payoff": Digital}  # any other is a Piecewise
_TOUCHES = (Option.one_touch, Option.no_touch, Option.double_no_touch)


def read_contract(
    source: str | os.PathLike[str] | Mapping[str, Any], date: str | datetime.date | None = None
) -> Contract:
    """The contract in a TOML or JSON term sheet, or in a dictionary of the same form.

    The key `contract` names its class, and the other keys are its fields. A time may be a calendar date, which is
    counted from the valuation `date`, or a tenor such as "6M". A number may be written as "70%" or "inf".

    Examples:
        >>> sheet = {"contract": "Asian", "kind": "call", "strike": 100, "times": ["6M", "2027-03-19"]}
        >>> read_contract(sheet, date="2026-03-19").times.tolist()
        [0.5, 1.0]
    """
    sheet = source if isinstance(source, Mapping) else read_settings(source, "one term sheet")
    return contract_of(sheet, date or sheet.get("date"), ("date",))


def builder_of(name: Any) -> Callable[..., Contract] | None:
    builders: dict[str, Any] = {touch.__name__: touch for touch in _TOUCHES} | Contract._known
    return next((own for key, own in builders.items() if simplified(key) == simplified(str(name))), None)


def contract_of(sheet: Mapping[str, Any], today: Any, others: Collection[str]) -> Contract:
    """Keys that are neither fields, `LABELS` nor `others` are refused, unless the fields stand apart under `terms`."""
    if (build := builder_of(sheet.get("contract"))) is None:
        known = ", ".join([*Contract._known, *(touch.__name__ for touch in _TOUCHES)])
        raise ValueError(
            f"The term sheet's 'contract' must be one of {known}, got {str(sheet.get('contract'))[:40]!r}. "
            "For a contract of your own, import its module first (--import FILE)."
        )
    fields, terms = inspect.signature(build).parameters, sheet.get("terms")
    if not isinstance(terms, Mapping):
        terms = {
            key: value for key, value in sheet.items() if key in fields or key not in ("contract", *LABELS, *others)
        }
    elif stray := [key for key in sheet if key in fields and key not in (*LABELS, *others)]:
        raise ValueError(f"{stray[0]!r} belongs under 'terms', with the other fields.")
    try:
        contract = _built(build, terms, today)
    except (RecursionError, TypeError) as error:
        raise ValueError(f"The terms of {build.__name__} cannot be read: {error}") from None
    if lists := [field.name for field in batch_fields(contract._prepared()) if np.ndim(field.value)]:
        raise ValueError(f"A term sheet is one contract, but {lists[0]} is a list and must be one value.")
    return contract


def _built(build: Callable[..., Any], terms: Mapping[str, Any], today: Any) -> Any:
    owner, fields = build.__name__, inspect.signature(build).parameters
    for name in terms.keys() - fields.keys():
        similar = difflib.get_close_matches(str(name), fields, 1)
        advice = f"Did you mean {similar[0]!r}?" if similar else f"Its fields are {', '.join(fields)}."
        raise ValueError(f"{owner} has no field {str(name)[:40]!r}. {advice}")
    if missing := [name for name, field in fields.items() if field.default is field.empty and terms.get(name) is None]:
        raise ValueError(f"{owner} needs {' and '.join(missing)}.")
    is_class = dataclasses.is_dataclass(build)
    declared = declarations(build) if is_class else declarations(Barrier) | declarations(Option)
    values = {}
    for name, value in terms.items():
        if isinstance(value, Mapping):
            values[name] = _built(_PARTS.get(name, Piecewise), value, today)
        elif value is not None:
            values[name] = _converted(f"{owner}.{name}", value, declared.get(name, Declared()), today)
    return build(**_still_to_come(build, values, declared))


def _converted(label: str, value: Any, declared: Declared, today: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return [_converted(label, item, declared, today) for item in value]
    if isinstance(value, str):
        try:
            number = float(value.strip().removesuffix("%")) / (100 if value.strip().endswith("%") else 1)
        except ValueError:
            number = None
        if number is not None and not (declared.is_date and number > 1e7):  # that is a date, as in 20270319
            return number
    if not (declared.is_date and isinstance(value, str | datetime.date)):
        return value
    try:
        return years(value, today)
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None


def _still_to_come(build: Any, values: dict[str, Any], declared: Mapping[str, Declared]) -> dict[str, Any]:
    """Without the dates that have passed, and without the entries that belong to them."""
    remaining = dict(values)
    for name, times in values.items():
        if not declared.get(name, Declared()).is_date or np.asarray(times).dtype.kind != "f":
            continue
        if not (passed := int(np.sum(np.asarray(times) < 0))):
            continue
        if passed == np.size(times) and build is not Piecewise:
            raise ValueError(f"{build.__name__}.{name} lies before the valuation date.")
        if (np.diff(times) < 0).any():
            raise ValueError(f"{build.__name__}.{name} must be in order of time.")
        remaining[name] = times[passed:]
        if name != "times":
            continue
        if issubclass(build, Contract):
            build._check_started(values, passed)
        for other, own in declared.items():
            if own.axes and not own.is_date and own.filler is None and np.ndim(values.get(other, 0.0)):
                remaining[other] = values[other][passed:]
    return remaining

"""The arguments of `read_quotes` that a vendor's files need, kept in a small file."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from jaxheston._calibration.quotes.screening import Filters
from jaxheston._descriptions.market import Curve, Dividends
from jaxheston._descriptions.validation import check_choice
from jaxheston._files.tables.settings import read_settings

_TABLES: dict[str, type] = {"filters": Filters, "rate": Curve, "dividend_yield": Curve, "dividends": Dividends}


def with_options_from(
    path: str | os.PathLike[str], given: Mapping[str, Any], defaults: Mapping[str, Any]
) -> dict[str, Any]:
    """The `given` arguments, with the file's wherever they are at their defaults. Two maps of columns are joined."""
    stored = read_settings(path, "a file of options")
    for name, value in stored.items():
        check_choice("A name in the file of options", name, list(given))
        if name in _TABLES and isinstance(value, dict):
            fields = [field.name for field in dataclasses.fields(_TABLES[name])]
            if value.keys() - fields or (name != "filters" and len(value) < len(fields)):
                raise ValueError(f"In the file of options, {name} takes {', '.join(fields)}, got {', '.join(value)}.")
            stored[name] = _TABLES[name](**value)
        elif name in ("columns", "filters", "dividends") and not isinstance(value, dict):
            raise ValueError(f"In the file of options, {name} must be a table, such as [{name}].")
    chosen = {name: value for name, value in given.items() if value is not defaults[name]}
    return stored | chosen | {"columns": {**stored.get("columns", {}), **(given["columns"] or {})}}

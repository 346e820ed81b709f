"""Fits as versioned JSON."""

import datetime
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxheston._calibration.result import Fit
from jaxheston._descriptions.market import Curve, Dividends, Market
from jaxheston._descriptions.validation import check_type
from jaxheston._files.tables.output import replacing
from jaxheston._models.heston import PARAMETERS, Heston

FORMAT, VERSION = "jaxheston-fit", 1
_MAX_BYTES = 500_000_000


def plain(value: Any) -> Any:
    """`value` in JSON's own types. JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Heston | Market | Curve | Dividends):
        value = vars(value)
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    return None if isinstance(value, float) and not np.isfinite(value) else value


def fit_summary(fit: Fit) -> dict[str, Any]:
    quality = ("converged", "rmse_vol", "standard_errors", "feller_ratio", "inside_spread", "rmse_by_expiry")
    names = ("model", *quality, "quotes_used", "quotes_dropped", "warnings", "notes", "date", "market")
    return plain({name: getattr(fit, name) for name in names})


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write `fit` as JSON. The file is replaced whole or not at all."""
    check_type("fit", fit, Fit)
    record = {
        "format": FORMAT,
        "version": VERSION,
        **fit_summary(fit),
        **plain({"history": fit.history, "quotes": fit.quotes}),
    }
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in record.items())
    with replacing(path) as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read what `save_fit` or `jaxheston calibrate --out` wrote."""
    path = Path(path).expanduser()
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path.name} is too large to be a saved fit.")
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path.name} is not a saved fit: it is not valid JSON ({error}).") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{path.name} is not a saved fit. Write one with `jaxheston calibrate FILE --out FIT`.")
    if record.get("version") != VERSION:
        raise ValueError(
            f"{path.name} has format version {record.get('version')!r}, and this release reads {VERSION}. "
            "Upgrade jaxheston."
        )
    try:
        return _from_record(record)
    except KeyError as error:
        raise ValueError(f"{path.name} is damaged: it has no {error}.") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path.name} is damaged: {error}") from None


def _from_record(record: dict[str, Any]) -> Fit:
    market = dict(record["market"])
    for name, kind in (("rate", Curve), ("dividend_yield", Curve), ("dividends", Dividends)):
        if isinstance(market[name], dict):
            market[name] = kind(**market[name])
    return Fit(
        model=Heston(**{name: record["model"][name] for name in PARAMETERS}),
        market=Market(**market),
        converged=record["converged"],
        standard_errors={name: np.inf if error is None else error for name, error in record["standard_errors"].items()},
        warnings=tuple(record["warnings"]),
        history=np.array(record["history"], float),
        quotes={name: np.array(column, float) for name, column in record["quotes"].items()},
        quotes_dropped=record["quotes_dropped"],
        date=record["date"] and datetime.date.fromisoformat(record["date"]),
        notes=tuple(record["notes"]),
    )

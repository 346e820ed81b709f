"""Fits as versioned JSON."""

import dataclasses
import datetime
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxheston._calibration.problem.parameters import Box, logarithmic
from jaxheston._calibration.problem.penalties import Regulariser
from jaxheston._calibration.report.fit import QUOTE_COLUMNS, Fit, LocalRecipe, Recipe
from jaxheston._contracts.option import Barrier, Bermudan, Cash, Digital, Option
from jaxheston._descriptions.market import Curve, Dividends, Market
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.validation import check_choice, check_type
from jaxheston._files.tables.output import replacing
from jaxheston._models import catalogue  # noqa: F401  (it defines the models that a file may name)
from jaxheston._models.heston import Heston
from jaxheston._models.interface import FactorModel, check_one_model
from jaxheston._models.leverage import Leverage
from jaxheston._models.parameters import named_values, parameters_of

FORMAT, VERSION = "jaxheston-fit", 4
_MAX_BYTES = 500_000_000
# What a field is, where the file has an object for it. For a model's parameter, that is a Piecewise or a table.
_PARTS: dict[str, type] = {
    "rate": Curve,
    "dividend_yield": Curve,
    "funding_spread": Curve,
    "borrow": Curve,
    "dividends": Dividends,
    "exercise": Bermudan,
    "barrier": Barrier,
    "payoff": Digital,
}


def plain(value: Any) -> Any:
    """`value` in JSON's own types. JSON has no NaN or infinity, so they become null."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fit_summary(fit: Fit) -> dict[str, Any]:
    quality = ("converged", "rmse_vol", "standard_errors", "feller_ratio", "inside_spread", "rmse_by_expiry")
    names = (*quality, "quotes_used", "quotes_dropped", "warnings", "notes", "date", "market", "mixing")
    model = {name: getattr(fit.model, name) for name in parameters_of(type(fit.model))}
    return plain(
        {"model_type": type(fit.model).__name__, "model": model} | {name: getattr(fit, name) for name in names}
    )


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write `fit` as JSON. The file is replaced whole or not at all."""
    check_type("fit", fit, Fit)
    if any(map(callable, vars(fit.model).values())):
        raise ValueError("A model with a function in it cannot be saved. Give it a Leverage table.")
    rest = {
        "model": fit.model,
        "history": fit.history,
        "quotes": fit.quotes,
        "local_vol": fit.local_vol,
        "problem": _problem(fit._recipe),
    }
    record = {"format": FORMAT, "version": VERSION, **fit_summary(fit), **plain(rest)}
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in record.items())
    with replacing(path) as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def _problem(recipe: Recipe | None) -> dict[str, Any] | None:
    if recipe is None or any(callable(option.payoff) for option in recipe.options):
        return None
    fields = {name: value for name, value in recipe._asdict().items() if name != "regulariser"}
    return fields | {
        "box": [recipe.box.lower, recipe.box.upper],
        "pull": recipe.regulariser._asdict(),
        "local": recipe.local and recipe.local._asdict(),
    }


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read what `save_fit` or `jaxheston calibrate --out` wrote."""
    path = Path(path).expanduser()
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path.name} is too large to be a saved fit.")
    try:
        record = json.loads(path.read_bytes())
    except RecursionError:
        raise ValueError(f"{path.name} is damaged: it is nested too deeply.") from None
    except ValueError as error:
        raise ValueError(f"{path.name} is not a saved fit: it is not valid JSON ({error}).") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{path.name} is not a saved fit. Write one with `jaxheston calibrate FILE --out FIT`.")
    if "version" in record and record["version"] not in range(1, VERSION + 1):
        raise ValueError(
            f"{path.name} has format version {record['version']!r}, and this release reads 1 to {VERSION}. "
            "Upgrade jaxheston."
        )
    if record.get("version") == 1:  # it knew one model, and did not keep the problem that was solved
        record |= {"model_type": Heston.__name__} | dict.fromkeys(("problem", "mixing", "local_vol"))
    if isinstance(kind := record.get("model_type"), str) and kind not in FactorModel._known:
        raise ValueError(f"{path.name} holds a {kind[:40]!r} model. Import the module that defines it first.")
    try:
        for name, since in (("funding_spread", 3), ("borrow", 4)):
            if record["version"] < since:
                _add_to_markets(record, name)
        return _from_record(record)
    except KeyError as error:
        raise ValueError(f"{path.name} is damaged: it has no {error}.") from None
    except RecursionError:
        raise ValueError(f"{path.name} is damaged: it is nested too deeply.") from None
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"{path.name} is damaged: {error}") from None


def _add_to_markets(record: dict[str, Any], name: str) -> None:
    problem = record["problem"] or {"markets": []}
    for market in (record["market"], *problem["markets"]):
        market[name] = 0.0


def _built(kind: type, record: dict[str, Any]) -> Any:
    kind = Cash if kind is Digital and "paid" in record else kind
    fields = {field.name: record[field.name] for field in dataclasses.fields(kind)}
    if kind is Piecewise:  # null stands for a level of infinity
        fields["values"] = [math.inf if value is None else value for value in fields["values"]]
    nested = {
        name: _built(Leverage if "spots" in part else _PARTS.get(name, Piecewise), part)
        for name, part in fields.items()
        if isinstance(part, dict)
    }
    return kind(**fields | nested)


def _typed(record: dict[str, Any], name: str, kind: type) -> Any:
    if not isinstance(record[name], kind):
        raise TypeError(f"its {name!r} is not a {kind.__name__}.")
    return record[name]


def _from_record(record: dict[str, Any]) -> Fit:
    _typed(record, "version", int)
    model = _built(FactorModel._known[record["model_type"]], _typed(record, "model", dict))
    check_one_model("its model", model)
    errors = {name: record["standard_errors"][name] for name in named_values(model)}
    quotes = {name: np.array(record["quotes"][name], float) for name in QUOTE_COLUMNS}
    if {column.shape for column in quotes.values()} != {(len(quotes["price"]),)}:
        raise ValueError("its columns of quotes differ in length.")
    return Fit(
        model=model,
        market=_built(Market, _typed(record, "market", dict)),
        converged=_typed(record, "converged", bool),
        standard_errors={name: np.inf if error is None else float(error) for name, error in errors.items()},
        warnings=tuple(_typed(record, "warnings", list)),
        history=np.array(_typed(record, "history", list), float),
        quotes=quotes,
        quotes_dropped=_typed(record, "quotes_dropped", dict),
        date=record["date"] and datetime.date.fromisoformat(record["date"]),
        notes=tuple(_typed(record, "notes", list)),
        mixing=record["mixing"] and float(record["mixing"]),
        local_vol=record["local_vol"] and _built(Leverage, record["local_vol"]),
        _recipe=record["problem"] and _recipe(record["problem"], model, len(quotes["price"])),
    )


def _recipe(problem: dict[str, Any], model: FactorModel, count: int) -> Recipe:
    options = tuple(_built(Option, option) for option in problem["options"])
    markets = tuple(_built(Market, market) for market in problem["markets"])
    boxed: Any = _built(Heston, problem["local"]["heston"]) if problem["local"] else model
    logs, (lower, upper) = logarithmic(boxed), np.array(problem["box"], float)
    regulariser = Regulariser(
        np.array(problem["pull"]["matrix"], float).reshape(-1, len(logs)), np.array(problem["pull"]["target"], float)
    )
    weights = np.array(problem["weights"], float)
    if local := problem["local"]:
        local = LocalRecipe(
            boxed,
            *(np.array(local[name], float).reshape(count) for name in ("vols", "weights")),
        )
    check_choice("its loss", problem["loss"], ("vol", "price"))
    if len(options) != len(markets) or {len(weights), sum(len(option.strike) for option in options)} != {count}:
        raise ValueError("its problem does not match its quotes.")
    return Recipe(
        options,
        markets,
        weights,
        problem["loss"],
        Box.between(lower, upper, logs),
        float(problem["feller"]),
        regulariser,
        local,
    )

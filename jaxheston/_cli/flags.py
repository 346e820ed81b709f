"""Declaring flags, and reading the small notations that they take."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup


class _PlainSwitches:
    """A switch takes no value, so the help should show it no type."""

    def get_params(self, ctx: Any) -> list[Any]:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class Command(_PlainSwitches, TyperCommand): ...


class Group(_PlainSwitches, TyperGroup): ...


def flag(panel: str, description: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=description, rich_help_panel=panel, **{"show_default": False, **settings})


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """For Typer: an argument whose type is a dataclass of flags stands for all of them."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: item.annotation for name, item in own.items() if dataclasses.is_dataclass(item.annotation)
    }
    expanded = [
        item.replace(kind=item.KEYWORD_ONLY)
        for name in own
        for item in (inspect.signature(groups[name]).parameters.values() if name in groups else [own[name]])
    ]

    @functools.wraps(command)
    def call(**given: Any) -> None:
        built = {
            name: group(**{field: given.pop(field) for field in inspect.signature(group).parameters})
            for name, group in groups.items()
        }
        command(**given, **built)

    vars(call)["__signature__"] = inspect.Signature(expanded)
    call.__annotations__ = {item.name: item.annotation for item in expanded}
    return call


def given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def spelled(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def numbers(name: str, spelling: str, example: str, separator: str = ",", count: int | None = None) -> list[float]:
    try:
        values = [float(part) for part in spelling.split(separator)]
    except ValueError:
        values = []
    if not values or count not in (None, len(values)):
        raise ValueError(f"{name} must be written like {example}, got {spelling!r}.")
    return values


def assignments(name: str, items: list[str] | None, example: str) -> dict[str, str]:
    for item in items or ():
        if "=" not in item:
            raise ValueError(f"{name} must be written like {example}, got {item!r}.")
    return {key.strip(): value for key, _, value in (item.partition("=") for item in items or ())}


def pairs(name: str, items: list[str], example: str) -> list[tuple[float, ...]]:
    """The two columns of items written as A:B."""
    return list(zip(*(numbers(name, item, example, ":", 2) for item in items), strict=True))


def either(**switches: bool) -> bool | None:
    """True for the first of two opposite switches, False for the second, and None for neither."""
    first, second = switches.values()
    if first and second:
        raise ValueError(f"Give {' or '.join(map(spelled, switches))}, not both.")
    return first if first or second else None

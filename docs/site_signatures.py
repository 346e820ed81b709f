"""Signatures in the reference as a caller sees them: with shapes, and without private fields or declarations."""

import dataclasses
import importlib
import re

import griffe

from jaxheston._descriptions.fields import declarations

_NUMBERS = re.compile(r"\b(Any)?Numbers(Like|Field)?\b")


def _shaped(parameter, axes=0, piecewise=False):
    shape = ("Float[*batch]", "Float[n]", "Float[m, n]")[axes] + " | Piecewise" * piecewise
    if _NUMBERS.search(str(parameter.annotation)):
        parameter.annotation = _NUMBERS.sub(shape, str(parameter.annotation))


class PublicSignatures(griffe.Extension):
    def on_function(self, *, func, **_):
        if func.name != "__init__":
            for each in func.parameters:
                _shaped(each)

    def on_class(self, *, cls, **_):
        if (init := cls.members.get("__init__")) is None:
            return
        init.parameters = griffe.Parameters(*(each for each in init.parameters if not each.name.startswith("_")))
        kind = getattr(importlib.import_module(cls.module.path), cls.name, None)
        fields = getattr(kind, "__dataclass_fields__", {})
        declared = declarations(kind) if fields else {}
        for each in init.parameters:
            if (field := fields.get(each.name)) is None:
                _shaped(each)
                continue
            is_piecewise = getattr(field.metadata.get("parameter"), "piecewise", False)
            _shaped(each, getattr(declared.get(each.name), "axes", 0), is_piecewise)
            if field.metadata:
                each.default = None if field.default is dataclasses.MISSING else repr(field.default)

"""Class signatures in the reference as a caller sees them, without private fields or field declarations."""

import griffe


class PublicSignatures(griffe.Extension):
    def on_class(self, *, cls, **_):
        if (init := cls.members.get("__init__")) is None:
            return
        init.parameters = griffe.Parameters(*(each for each in init.parameters if not each.name.startswith("_")))
        for each in init.parameters:
            if str(each.default).startswith("parameter("):
                each.default = None

import ast

import jaxheston as jh
from tests.support import ROOT

LAYERS = [
    "_descriptions",
    "_contracts",
    "_models",
    "_methods",
    "_execution",
    "_pricing",
    "_calibration",
    "_files",
    "_cli",
]
FRONT_END = {"pandas", "matplotlib", "typer", "rich"}


def test_imports_point_down_the_layers():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "jaxheston" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                names = [node.module] if isinstance(node, ast.ImportFrom) else []
                for name in names + ([alias.name for alias in node.names] if isinstance(node, ast.Import) else []):
                    package, below, *_ = [*name.split("."), ""]
                    assert package != "QuantLib", path
                    assert package not in FRONT_END or layer in ("_files", "_cli"), path
                    assert package != "jaxheston" or LAYERS.index(below or "_files") <= rank, (path, name)


def test_every_public_name_is_documented():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name in jh.__all__:
        assert getattr(jh, name).__doc__ and f"`{name}" in page, name

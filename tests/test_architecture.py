import ast

import jaxheston as jh
from jaxheston._descriptions.fields import all_fields
from jaxheston._descriptions.paths import Known
from jaxheston._execution.inputs import prepared_inputs
from tests.support import MARKET, ROOT, option

LAYERS = [
    "_source",
    "_numerics",
    "pde",
    "_descriptions",
    "_contracts",
    "_models",
    "_methods",
    "_execution",
    "_pricing",
    "_calibration",
    "_files",
    "_desk",
    "_cli",
]
FRONT_END = {"pandas", "matplotlib", "typer", "rich"}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module == "jaxheston":
            yield from (f"jaxheston.{alias.name}" if alias.name in LAYERS else "jaxheston" for alias in node.names)
        elif isinstance(node, ast.ImportFrom | ast.Import):
            yield from [node.module] if isinstance(node, ast.ImportFrom) else (alias.name for alias in node.names)


def modules(layer):
    return ((path, ast.parse(path.read_text(encoding="utf-8"))) for path in (ROOT / "jaxheston" / layer).rglob("*.py"))


def test_imports_point_down_the_layers():
    for rank, layer in enumerate(LAYERS):
        for path, tree in modules(layer):
            for name in imported(ast.walk(tree)):
                package, below, *_ = [*name.split("."), ""]
                assert package != "QuantLib", path
                assert package != "jaxheston" or LAYERS.index(below or "_files") <= rank, (path, name)
            # Pricing must not wait for these to load.
            assert layer in ("_files", "_desk", "_cli") or not FRONT_END & {
                n.split(".")[0] for n in imported(tree.body)
            }, path


def test_the_solver_knows_no_finance_and_the_rest_uses_only_its_public_names():
    for path, tree in modules("pde"):
        own = {name.split(".")[1] for name in imported(ast.walk(tree)) if name.startswith("jaxheston")}
        assert own <= {"pde", "_numerics"}, path
    for path, tree in (module for layer in LAYERS if layer != "pde" for module in modules(layer)):
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxheston.pde"):
                assert node.module == "jaxheston.pde" and {name.name for name in node.names} <= {*jh.pde.__all__}, path
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "pde":
                assert node.attr in jh.pde.__all__, path


def test_no_method_knows_a_contract_by_its_class():
    for path, tree in modules("_methods"):
        assert {name for name in imported(ast.walk(tree)) if "_contracts" in name} <= {
            "jaxheston._contracts.rules",
            "jaxheston._contracts.underlying",
        }, path


def test_every_public_name_is_documented():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name in jh.__all__:
        assert getattr(jh, name).__doc__ and f"`{name}" in page, name
    assert all(getattr(jh.pde, name).__doc__ and f"`pde.{name}`" in page for name in jh.pde.__all__)


def test_every_known_path_leads_to_a_field():
    inputs = prepared_inputs(option(), jh.BlackScholes(volatility=0.2), MARKET)
    assert set(Known) <= {field.path for field in all_fields(inputs)}

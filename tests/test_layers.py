"""Imports point down the layers of docs/code.md and form no circle. Only the top ones know Lightning."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "lightning_gamedyn"
# From the top down. Those in one row do not import each other.
LAYERS = [
    "__main__",
    "cli",
    "callbacks",
    "module",
    "loop",
    "fit report",
    "io plots",
    "diagnostics",
    "solution",
    "density stationary",
    "solver",
    "simulate flow equilibria",
    "initial",
    "dynamics io.tables",
    "games",
    "threads",
    "arguments autodiff group placement io.atomic io.run_files io.text",
    "errors method_names quoting",
]
DEPTH = {name: depth for depth, row in enumerate(LAYERS) for name in row.split()}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}


def layer(module):
    """Return the longest listed name that the module lies under. An unlisted module has none, and fails."""
    return max((name for name in DEPTH if f"{module}.".startswith(f"{name}.")), key=len)


def imports(source):
    """Yield every name that is imported, also inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def faults(module, source):
    own = layer(module)
    for name in imports(source):
        root, _, rest = name.partition(".")
        if root == "lightning_gamedyn" and layer(rest) != own and DEPTH[layer(rest)] <= DEPTH[own]:
            yield name
        if root == "lightning" and DEPTH[own] > DEPTH["loop"]:
            yield name


def test_imports_point_down():
    found = {module: list(faults(module, path.read_text("utf-8"))) for module, path in MODULES.items()}
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "source",
    [
        "from lightning_gamedyn import solver",
        "def f():\n import lightning_gamedyn.flow.path",
        "import lightning",
    ],
)
def test_an_import_that_points_up_or_sideways_is_found(source):
    assert len(list(faults("simulate.paths", source))) == 1


def circle(sources):
    """Return files that import each other in a circle, if any do. Imports for types alone count too."""

    def file_of(name):
        inside = name.removeprefix("lightning_gamedyn.")
        places = (inside, f"{inside}.__init__", parent := inside.rpartition(".")[0], f"{parent}.__init__")
        return next((place for place in places if place in sources), None) if inside != name else None

    graph = {module: set(map(file_of, imports(source))) - {None} for module, source in sources.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_no_files_form_a_circle():
    assert circle({module: path.read_text("utf-8") for module, path in MODULES.items()}) == []


def test_a_circle_through_a_package_and_a_function_is_found():
    sources = {
        "flow.__init__": "from lightning_gamedyn.flow.a import A",
        "flow.a": "def f():\n from lightning_gamedyn.flow import b",
        "flow.b": "from lightning_gamedyn.flow import A",
    }
    assert set(circle(sources)) == set(sources)

"""The rules of the package's structure: imports point one way, and never go round."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
# From the top. "pcreg" is the public interface, which gathers what lies below it.
ROOMS = [
    "__main__",
    "cli",
    "selftest",
    "pcreg",
    "pipeline",
    "demo",
    "viewer",
    "report",
    "survey",
    "network",
    "registration",
    "fitting",
    "solvers",
    "runtime",
    "geometry",
    "io",
    "correction",
    "transform",
    "status",
    "errors",
    "version",
]
KNOW_NO_FILES = {"solvers", "geometry"}


def imports_of(folder):
    """For each module of the package, those it imports: at the top, in a function or only for types."""
    paths = {
        ".".join(path.relative_to(folder).with_suffix("").parts): path
        for path in folder.glob("pcreg/**/*.py")
    }
    modules = {name.removesuffix(".__init__") for name in paths}
    graph = {}
    for name, path in paths.items():
        used = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                used |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                parent = name.split(".")[: -node.level] if node.level else []
                base = ".".join([*parent, *filter(None, [node.module])])
                used |= {f"{base}.{a.name}" if f"{base}.{a.name}" in modules else base for a in node.names}
        graph[name.removesuffix(".__init__")] = used & modules
    return graph


def room_of(module):
    return module.split(".")[1] if "." in module else module


def upward_imports(graph):
    return sorted(
        f"{module} imports {other}"
        for module, used in graph.items()
        for other in used
        if ROOMS.index(room_of(other)) < ROOMS.index(room_of(module))
        or (room_of(module) in KNOW_NO_FILES and room_of(other) == "io")
    )


def circle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


@pytest.fixture(scope="module")
def graph():
    return imports_of(ROOT)


def test_every_room_has_its_place(graph):
    assert {room_of(module) for module in graph} == set(ROOMS)


def test_imports_point_one_way(graph):
    assert upward_imports(graph) == []


def test_no_modules_import_each_other(graph):
    assert circle_in(graph) == []


def package(folder, **sources):
    for name, text in ({"__init__": "", "pipeline": "", "io/__init__": ""} | sources).items():
        path = folder / "pcreg" / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return imports_of(folder)


@pytest.mark.parametrize(
    "line",
    [
        "import pcreg",
        "import pcreg.pipeline as top",
        "from pcreg import align",
        "from pcreg import pipeline",
        "from .. import pipeline",
        "def late():\n    from pcreg.pipeline import align",
    ],
)
def test_an_upward_import_is_caught_however_it_is_written(tmp_path, line):
    assert len(upward_imports(package(tmp_path, **{"io/text": line}))) == 1


def test_a_circle_within_a_room_is_caught(tmp_path):
    graph = package(tmp_path, **{"io/a": "from pcreg.io import b", "io/b": "def f():\n    from .a import g"})
    assert set(circle_in(graph)) == {"pcreg.io.a", "pcreg.io.b"}

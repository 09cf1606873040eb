"""Imports run down the floors, and never in a circle."""

import ast

import networkx as nx
from support import ROOT

FLOORS = [
    "traces",
    "sources",
    "queueing",
    "admission",
    "network fitting",
    "scenario",
    "execution",
    "runs sampling",
    "analysis",
    "planning",
    "report",
    "commands",
    "cli __main__",
]


def imports():
    """A graph of the modules, with the imports inside functions too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "atmsim").rglob("*.py")
    }
    graph = nx.DiGraph()
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph.add_edges_from(
                    (module, name.name) for name in node.names if name.name in paths
                )
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                for name in node.names if node.module in paths else ():
                    inner = f"{node.module}.{name.name}"
                    graph.add_edge(module, inner if inner in paths else node.module)
    return graph


def floor(module):
    """The package itself offers the commands, so it stands beside them."""
    package = [*module.split("."), "commands"][1]
    return next(
        (level for level, names in enumerate(FLOORS, 1) if package in names.split()), 0
    ), package


def test_imports_run_down_the_floors():
    graph = imports()
    assert graph.number_of_edges() > 500
    for importer, imported in graph.edges:
        (above, own), (below, other) = floor(importer), floor(imported)
        assert below < above or own == other or above == below == 0 or own == "__main__", (
            importer,
            imported,
        )


def test_no_modules_import_each_other_in_a_circle():
    assert next(nx.simple_cycles(imports()), None) is None

"""The folders show the design: imports point one way, and the package starts without its heavy dependencies."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

TESTS = Path(__file__).parent
PACKAGE = TESTS.parent / "dre_tt"
FOLDERS = sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))

# A module may import from its own entry and from earlier rows.
LAYERS = [
    ["base"],
    ["time"],
    ["tensor", "sparse"],
    ["dense"],
    ["problem"],
    ["standard_form", "solution", "models"],
    ["projection", "spacetime", "integration"],
    ["driver", "newton"],
    ["estimation"],
    ["control"],
    ["balancing", "output_feedback"],
    ["io", "plots"],
    ["cli"],
    ["api"],
    ["__init__", "__main__"],
]
# A solution that has no P finds its cost by a simulation. That import is made when the method is called.
ONLY_IMPORT_UPWARDS = ("solution", "solution"), ("control", "simulation", "simulate")
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports_of(path):
    """The modules of the package that a file imports, each as the parts of its name."""
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
            assert "dre_tt" not in ast.unparse(node)
        elif isinstance(node, ast.ImportFrom):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from ((*parts[: -node.level], *name.split(".")) for name in names if name != "__version__")


def test_imports_point_down_and_form_no_circle():
    graph = {path.relative_to(PACKAGE).with_suffix("").parts: set(imports_of(path)) for path in PACKAGE.rglob("*.py")}
    upwards = [(a, b) for a in graph for b in graph[a] if a[0] != b[0] and HEIGHT[b[0]] >= HEIGHT[a[0]]]
    assert upwards == [ONLY_IMPORT_UPWARDS]
    graph[ONLY_IMPORT_UPWARDS[0]].remove(ONLY_IMPORT_UPWARDS[1])
    assert len([*TopologicalSorter(graph).static_order()]) >= len(graph) > 100  # it raises on a circle


def test_the_papers_method_imports_nothing_of_the_default_one():
    used = {module[0] for path in (PACKAGE / "spacetime").rglob("*.py") for module in imports_of(path)}
    assert "standard_form" in used and not used & {"projection", "driver"}


def test_each_folder_says_what_belongs_there_and_has_its_tests():
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__", "api", "plots"}
    for path in PACKAGE.rglob("*.py"):
        assert ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))), path
        assert (path.parent / "__init__.py").exists(), path
    for folder in FOLDERS:
        assert list((TESTS / folder).glob("test_*.py")), folder


def test_import_loads_no_heavy_dependency():
    heavy = "{'matplotlib', 'skfem', 'h5py', 'tqdm', 'tt', 'control', 'pymor', 'pyamg'}"
    code = f"import sys, dre_tt; dre_tt.solve; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"

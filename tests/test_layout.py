"""The folders show the design: imports point one way, and the package starts without its heavy dependencies."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
PACKAGE = TESTS.parent / "dre_tt"
FOLDERS = sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))

# A module may import from its own entry and from earlier rows.
LAYERS = [
    ["base"],
    ["tensor", "sparse", "dense"],
    ["problem"],
    ["reduction", "solution"],
    ["projection", "newton"],
    ["driver"],
    ["control"],
    ["models", "io"],
    ["plots"],
    ["cli"],
    ["api"],
    ["__init__", "__main__"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
ROUGH_START = (("newton", "start"), "from ..projection import Projection")  # the one import within a row


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_down(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
            assert "dre_tt" not in ast.unparse(node)
        elif isinstance(node, ast.ImportFrom) and node.level == len(parts):
            targets = {node.module.split(".")[0]} if node.module else {alias.name for alias in node.names}
            for target in targets - {parts[0], "__version__"}:
                allowed = HEIGHT[target] < HEIGHT[parts[0]] or (parts, ast.unparse(node)) == ROUGH_START
                assert allowed, f"{parts[0]} imports {target}"


def test_only_the_entry_points_are_loose():
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__", "api", "driver", "plots"}


@pytest.mark.parametrize("folder", FOLDERS)
def test_each_folder_says_what_belongs_there_and_has_its_tests(folder):
    assert ast.get_docstring(ast.parse((PACKAGE / folder / "__init__.py").read_text(encoding="utf-8")))
    assert list((TESTS / folder).glob("test_*.py"))


def test_import_loads_no_heavy_dependency():
    heavy = "{'matplotlib', 'skfem', 'h5py', 'tqdm', 'tt', 'control', 'pymor', 'pyamg'}"
    code = f"import sys, dre_tt; dre_tt.solve; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"

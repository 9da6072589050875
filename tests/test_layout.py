"""Imports point one way, and the package starts without its heavy dependencies."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dre_tt"

# A module may import from its own entry and from earlier rows.
LAYERS = [
    ["base"],
    ["systems", "tensor", "sparse", "dense"],
    ["weights"],
    ["problem"],
    ["standard", "archive"],
    ["reduced", "solution"],
    ["projection"],
    ["newton"],
    ["driver", "control"],
    ["models", "io"],
    ["plots"],
    ["cli"],
    ["__init__", "__main__"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_down(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
            assert "dre_tt" not in ast.unparse(node)
        elif isinstance(node, ast.ImportFrom) and node.level == len(parts):
            targets = {node.module.split(".")[0]} if node.module else {alias.name for alias in node.names}
            for target in targets - {parts[0], "__version__"}:
                assert HEIGHT[target] < HEIGHT[parts[0]], f"{parts[0]} imports {target}"


def test_import_loads_no_heavy_dependency():
    heavy = "{'matplotlib', 'skfem', 'h5py', 'tqdm', 'tt', 'control', 'pymor', 'pyamg'}"
    code = f"import sys, dre_tt; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"

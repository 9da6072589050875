"""The manual's code runs, its links lead somewhere, and it names the whole interface."""

import importlib.util
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import dre_tt
from dre_tt.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


@pytest.mark.parametrize(
    "page", [page for page, text in PAGES.items() if re.search("```(python|console)", text)], ids=lambda page: page.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in re.findall(r"```(python|console|c)\n(.*?)```", PAGES[page], re.DOTALL):
        if language == "python" and "import tt" in code and not importlib.util.find_spec("tt"):
            continue  # `make test-ttpy` runs it
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "c":
            if not shutil.which("cc"):
                pytest.skip("no compiler")
            Path("main.c").write_text(code)
            subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "main.c", "-o", "rig"], check=True)
        else:
            for _, *words in map(shlex.split, code.splitlines()):
                assert main(words) == 0
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve()
        assert path.exists(), target
        assert not anchor or re.search(f"^#+ {anchor.replace('-', '.')}$", PAGES[path], re.MULTILINE | re.IGNORECASE), (
            anchor
        )


def test_every_name_of_the_papers_method_is_documented():
    assert not [name for name in dre_tt.spacetime.__all__ if f"`{name}" not in PAGES[ROOT / "docs" / "spacetime.md"]]


def test_every_public_name_is_documented():
    text = PAGES[ROOT / "docs" / "interface.md"]
    assert not [name for name in dre_tt.__all__ + dre_tt.models.__all__ if not re.search(rf"`{name}\b", text)]

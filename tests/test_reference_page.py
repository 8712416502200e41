"""The reference page lists every public name, as its docstring now stands."""

import inspect
import runpy
from importlib import import_module
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize("path", ["elgm", "elgm.diagnostics", "elgm.marginals", "elgm.plots", "naomi"])
def test_every_public_name_has_an_entry(path):
    module, lines = import_module(path), (DOCS / "reference.md").read_text("utf-8").splitlines()
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    assert [name for name in names if f"### {path}.{name}" not in lines] == []


def test_the_page_is_current():
    is_current = runpy.run_path(str(DOCS / "make_reference.py"))["render"]() == (DOCS / "reference.md").read_text(
        "utf-8"
    )
    assert is_current, "Run: python docs/make_reference.py"

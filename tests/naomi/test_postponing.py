"""Modules that load only when they are used."""

import importlib
import sys

import pytest

from naomi.cli.postponing import postponed


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "outer" / "slow").mkdir(parents=True)
    files = {
        "__init__.py": "loads = []",
        "slow/__init__.py": "import outer\nouter.loads.append(1)\nSIZE = 3\ndef add(a, b): return a + b",
        "slow/part.py": "SIZE = 4",
        "user.py": "import outer.slow as slow\nfrom outer.slow import add",
    }
    for name, text in files.items():
        (tmp_path / "outer" / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("outer")
    for name in [name for name in sys.modules if name.partition(".")[0] == "outer"]:
        del sys.modules[name]


def test_a_module_loads_once_when_it_is_first_used(package):
    with postponed({"outer.slow": ["add"]}):
        user = importlib.import_module("outer.user")
    assert (package.loads, "outer.slow" in sys.modules, hasattr(package, "slow")) == ([], False, False)
    assert (user.add(1, b=2), user.slow.SIZE, package.loads) == (3, 3, [1])


@pytest.mark.parametrize("functions", [[], ["add"]])
def test_anything_else_in_the_module_is_still_there(package, functions):
    with postponed({"outer.slow": functions}):
        from outer.slow.part import SIZE as inner

        assert (inner, importlib.import_module("outer.slow").SIZE) == (4, 3)
    assert (package.slow is sys.modules["outer.slow"], package.loads) == (True, [1])


def test_a_package_that_is_not_installed_gets_no_stand_in():
    with postponed({"outer": []}), pytest.raises(ImportError):
        importlib.import_module("outer")

"""Compiled code is never stale, needs no writable folder, and gives the same digits however it was obtained."""

import contextlib
import importlib.resources
import io
import itertools
import json
import os
import pickle
import pkgutil
import subprocess
import sys
import textwrap
from collections import namedtuple
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from elgm.engine.jit import ahead, compiler, kinds, store

HEADER = "from typing import NamedTuple\nimport numpy as np\nfrom elgm.engine.jit import *\n"
# The callee is too large to be copied into its caller.
LARGE = "\n".join(f"    for i in range(len(x)): total += x[i] * np.sqrt(i + {k}.0)" for k in range(4))
SUMS = {
    "inner": f"@lean_kernel\ndef large(x):\n    total = 0.0\n{LARGE}\n    return total\n"
    "@lean_kernel\ndef small(x):\n    total = 0.0\n    for i in range(len(x)): total += x[i]\n    return total",
    "outer": "from inner import large, small\n@lean_kernel\ndef through(x): return large(x)\n"
    "@kernel\ndef run(x): return through(x) + small(x)",
}


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Writes modules and imports them anew, so that `outer.run` knows only what is on disk."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    kinds.key_function()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    compile_body = compiler.compile_body
    monkeypatch.setattr(compiler, "compile_body", lambda f, *a: load.compiled.append(f.__name__) or compile_body(f, *a))

    def forget():
        for path in tmp_path.glob("*.py"):
            sys.modules.pop(path.stem, None)

    def load(**modules):
        for name, text in modules.items():
            (tmp_path / f"{name}.py").write_text(HEADER + textwrap.dedent(text))
        forget()
        importlib.invalidate_caches()
        importlib.import_module("elgm.engine.jit.fingerprint")._source.cache_clear()
        load.compiled = []
        return importlib.import_module("outer").run

    yield load
    forget()


REACHED = {
    "kernel": ("@lean_kernel\ndef far(): return {}", "from inner import far", "far()"),
    "through its module": ("@lean_kernel\ndef far(): return {}", "import inner", "inner.far()"),
    "constant": ("FAR = {}", "from inner import FAR", "FAR"),
    "array": ("FAR = np.array([{}])", "import inner", "inner.FAR[0]"),
    "default": ("@lean_kernel\ndef far(n={}): return n", "from inner import far", "far()"),
    "closure": ("far = (lambda n: lean_kernel(lambda: n))({})", "from inner import far", "far()"),
    "overload": (
        "from numba.extending import overload\ndef far(): pass\n@overload(far)\ndef _(): return lambda: {}",
        "from inner import far",
        "far()",
    ),
}


@pytest.mark.parametrize("kind", REACHED)
def test_a_change_in_another_file_is_noticed(fresh, kind):
    inner, imports, call = REACHED[kind]
    assert fresh(inner=inner.format(1), outer=f"{imports}\n@lean_kernel\ndef run(): return {call}")() == 1
    assert fresh(inner=inner.format(2))() == 2
    assert (fresh()(), fresh.compiled) == (2, [])


def test_an_arguments_fields_may_change_places(fresh):
    pair = "class Pair(NamedTuple):\n    {}: float\n    {}: float\n@lean_kernel\ndef run(pair): return pair.a"
    for fields in ("ab", "ba"):
        run = fresh(outer=pair.format(*fields))
        assert run(sys.modules["outer"].Pair(a=1.0, b=2.0)) == 1.0


def test_only_what_has_changed_compiles_and_a_damaged_file_is_replaced(fresh, tmp_path):
    x = np.random.default_rng(0).normal(size=1000)
    first = fresh(**SUMS)(x)
    assert first == pytest.approx(x.sum() + sum(x @ np.sqrt(np.arange(1000) + k) for k in range(4)))
    assert (fresh(inner="# A comment\nUNUSED = 1\n" + SUMS["inner"])(x), fresh.compiled) == (first, [])
    for path in tmp_path.glob("cache/*/outer.*"):
        path.write_bytes(path.read_bytes()[:-9])
    assert (fresh()(x), sorted(fresh.compiled)) == (first, ["run", "through"])
    # A new process has only the caller's file, and no copy of the callee that an earlier call left in memory.
    for path in tmp_path.glob("cache/*/inner.*"):
        path.unlink()
    code = "import outer, numpy; print(outer.run(numpy.random.default_rng(0).normal(size=1000)))"
    assert in_a_new_process(code) == [str(first)]
    assert not list(tmp_path.glob("cache/*/inner.*"))


def test_a_callee_keeps_its_own_arithmetic(fresh):
    outer = "@exact_kernel\ndef gap(a, b, c): return a * b - c\n@kernel\ndef run(a, b, c): return gap(a, b, c)"
    assert fresh(outer=outer)(0.1, 0.3, 0.1 * 0.3) == 0.0


def test_a_lean_kernel_indexes_as_numpy_does(fresh):
    outer = """
        @lean_kernel
        def run(cube, flags, low, high, out):
            row = cube[-1, np.uint32(1)]
            parts = row[low:high], row[low:], row[:high], cube[0][-2][1:-1]
            for k in range(4):
                out[k, 0], out[k, -1] = len(parts[k]), parts[k].size
                for value in parts[k]:
                    out[k][1] += value
            flags[low % 2] = high
            return cube[low % 2, -1, high % 5] + cube[1].size + cube[1].strides[0] + cube[0, 0, 0] ** 2
    """
    run, cube = fresh(outer=outer), np.random.default_rng(0).normal(size=(2, 3, 5))
    for low, high in itertools.product(range(-7, 8), repeat=2):
        results = []
        for function in (run, run.py_func):
            flags, out = np.zeros(2, dtype=bool), np.zeros((4, 3))
            results.append([function(cube, flags, low, high, out), *flags.astype(int), *out.ravel()])
        assert results[0] == pytest.approx(results[1])


def test_a_lean_kernel_gets_every_kind_of_plain_argument(fresh):
    outer = """
        @lean_kernel
        def run(pair, flag, small, strided, columns):
            (whole, single), number = pair
            if not flag:
                raise ValueError("no flag")
            return whole[2] + single[()] + number + small, strided[-1] * strided.size, columns[1, 0] + columns.itemsize
    """
    run, values = fresh(outer=outer), np.arange(12.0)
    pair = (np.arange(3, dtype=np.uint8), np.array(0.5, dtype=np.float32)), 7
    rest = np.int16(-3), values[::-5], values.reshape(3, 4).T
    assert run(pair, True, *rest) == run(pair, True, *rest[:2], columns=rest[2]) == (6.5, 3.0, 9.0)
    with pytest.raises(ValueError, match="no flag"):
        run(pair, False, *rest)


def test_the_least_and_the_greatest_are_pythons(fresh):
    run = fresh(outer="@lean_kernel\ndef run(a, b): return min(a, b), max(a, b), max(a, 2), min(a, b, 0), max((a, a))")
    for pair in itertools.product([-1, 3, 2.5, np.nan, np.uint32(4_000_000_000)], repeat=2):
        np.testing.assert_array_equal(run(*pair), run.py_func(*pair))


def test_recursion_errors_and_pickles(fresh):
    outer = """
        @kernel
        def run(n):
            if n < 0:
                raise ValueError("negative")
            return 1 if n == 0 else n * run(n - 1)
    """
    for modules in {"outer": outer}, {}:
        run = fresh(**modules)
        assert run(5) == pickle.loads(pickle.dumps(run))(5) == 120
        with pytest.raises(ValueError, match="negative"):
            run(-1)


def in_a_new_process(code):
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.check_output([sys.executable, "-B", "-c", code], env=os.environ | paths, text=True).split()


def test_cached_kernels_that_make_no_array_run_without_numba(fresh):
    outer = """
        import math
        from elgm.engine.lanes import cells
        from elgm.engine.linalg.lapack import LOWER, dpotrf
        @lean_kernel
        def run(x, wide):
            if x[0] < 0:
                raise ValueError("negative")
            cells(wide)[0] += 1.0
            return dpotrf(LOWER, 1, x, 1) + x[0] + math.erfc(x[0]) + math.lgamma(x[0]), wide.size
        @kernel
        def double(x): return 2 * x
    """
    run = fresh(outer=outer)
    expected = [*run(np.array([9.0]), np.zeros((1, 8))), False, "negative", *sys.modules["outer"].double(np.ones(1))]
    code = """
        import sys, numpy as np, outer
        print(*outer.run(np.array([9.0]), np.zeros((1, 8))), "numba" in sys.modules)
        try: outer.run(np.array([-9.0]), np.zeros((1, 8)))
        except ValueError as error: print(error)
        print(*outer.double(np.ones(1)))
    """
    assert in_a_new_process(textwrap.dedent(code)) == list(map(str, expected))
    assert expected[0] == pytest.approx(3 + 2.209e-5 + np.log(2))


def test_values_of_one_key_are_of_one_type_and_numba_agrees_on_it():
    cube, Pair = np.zeros((2, 3, 4)), namedtuple("Pair", "a b")
    arrays = [cube, cube.T, cube[:, ::2], cube[0], cube[0, 0], np.broadcast_to(cube, cube.shape), np.zeros(())]
    values = [*arrays, *(np.zeros(2, code) for code in "?bBhiIlLfFD"), 1, 1.0, True, np.uint8(1), np.float32(1)]
    values += [(), (1, 1.0), (1.0, 1), ((1,), 1.0), ((1, 1.0),), Pair(1, 1.0), Pair(cube, (cube[0], 2))]
    key = kinds.key_function()
    assert len(set(map(key, values))) == len(values)
    for value in values:
        assert compiler.as_type(kinds.kind_of(value)) == numba.typeof(value)
    assert key((np.ones((5, 2, 2)), 7)) == key((pickle.loads(pickle.dumps(cube)), 2**40))
    for odd in np.zeros(2, ">f8"), np.zeros(2, "M8[s]"), np.ma.zeros(2), "text", (1, None):
        assert kinds.kind_of(odd) is None and key(odd) not in map(key, values)


def test_other_arguments_and_callers_work_as_in_numba(fresh):
    run = fresh(outer=f"{SUMS['inner']}\n@kernel\ndef run(text, times=2): return len(text) * times")
    assert (run("abc"), run(np.zeros(2, "M8[s]"), times=3), run((1, 2)), run("a", 0.5)) == (6, 6, 4, 0.5)
    large, x = sys.modules["outer"].large, np.arange(9.0)
    assert numba.njit(lambda x: large(x))(x) == large(x)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_with_nowhere_to_write_it_runs_and_tells_only_a_terminal(fresh, tmp_path, monkeypatch, stream):
    # No folder can be made where a file is, even by root.
    (tmp_path / "__pycache__").touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setattr(store, "_user_cache", lambda: str(tmp_path / "__pycache__" / "home"))
    monkeypatch.setattr(store, "_said", set())
    monkeypatch.setattr(sys, "stderr", stream())
    for _ in range(2):
        assert (fresh(outer="@lean_kernel\ndef run(): return 3")(), fresh.compiled) == (3, ["run"])
    said = sys.stderr.getvalue()
    assert said.count("Compiling") == said.count("NUMBA_CACHE_DIR") == (stream is Terminal)


def test_nothing_is_compiled_another_way():
    for package in ("elgm", "naomi"):
        for path in importlib.resources.files(package).rglob("*.py"):
            assert "njit(" not in path.read_text(encoding="utf-8") and "@njit" not in path.read_text(encoding="utf-8")


def test_a_second_process_compiles_what_the_plan_lists(fresh, tmp_path, monkeypatch):
    outer = "class Pair(NamedTuple):\n    a: object\n    b: object\n@lean_kernel\ndef run(pair): return pair.a[1, 0]"
    run = fresh(outer=outer + "\n@lean_kernel\ndef first(): return 0")
    pair = sys.modules["outer"].Pair(np.array([[1.0], [2.0]]), True)
    lines = [["outer:run", ahead.write_kind(kinds.kind_of(pair))], ["outer:gone"], ["outer:run", "int64"]]
    (tmp_path / "plan").write_text("\n".join(map(json.dumps, lines)))
    monkeypatch.setenv(ahead.VARIABLE, str(tmp_path / "plan"))
    at_exit = []
    monkeypatch.setattr(ahead, "atexit", SimpleNamespace(register=at_exit.append))
    sys.modules["outer"].first()
    wait, _kill = at_exit
    assert (wait(), run(pair), fresh.compiled) == (0, 2.0, ["first"])


@pytest.mark.parametrize("method", ["eb", "importance", "nuts"])
def test_the_commands_plans_are_mostly_current(method):
    """If not, run `python -m tests.benchmarks.first_run --record`."""

    def fits(kind):
        return isinstance(kind, str) or len(getattr(kind[0], "_fields", kind[1:])) == len(kind[1:])

    plan = importlib.resources.files("naomi.cli") / "first_run" / f"{method}.jsonl"
    calls, current = [json.loads(line) for line in plan.read_text().splitlines()], 0
    for name, *arguments in calls:
        with contextlib.suppress(AttributeError, ImportError):
            count = pkgutil.resolve_name(name).py_func.__code__.co_argcount
            current += count == len(arguments) and all(fits(ahead.read_kind(kind)) for kind in arguments)
    assert current > 0.7 * len(calls)

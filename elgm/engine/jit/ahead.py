"""A first run's kernels, compiled on a second core.

A program may name, in the environment variable `ELGM_COMPILE_AHEAD`, a file that lists the calls it will make. When it
first has to compile, another process works through that list from the end, and the two meet through the cache. The list
is only a hint: a line that no longer fits is passed over.
"""

import atexit
import json
import os
import pkgutil
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeAlias

from numba import types

VARIABLE = "ELGM_COMPILE_AHEAD"
# A scalar, as in "int64", or an array, as in "float64 2 C", or a named tuple's class and then its fields.
Written: TypeAlias = str | list["Written"]


def start_helper() -> None:
    if plan := os.environ.get(VARIABLE):
        _start(plan)


@cache
def _start(plan: str) -> None:
    environment = os.environ | {VARIABLE: "", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-c", f"import {__name__} as ahead; ahead.compile_plan()", plan]
    nowhere = subprocess.DEVNULL
    with suppress(OSError):
        helper = subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)
        atexit.register(helper.wait)
        atexit.register(helper.kill)


def compile_plan() -> None:
    for line in reversed(Path(sys.argv[1]).read_text(encoding="utf-8").splitlines()):
        with suppress(Exception):
            name, *arguments = json.loads(line)
            pkgutil.resolve_name(name).compile(tuple(map(read_type, arguments)))


def write_type(kind: types.Type) -> Written:
    if isinstance(kind, types.BaseNamedTuple):
        return [f"{kind.instance_class.__module__}:{kind.instance_class.__qualname__}", *map(write_type, kind.types)]
    return f"{kind.dtype} {kind.ndim} {kind.layout}" if isinstance(kind, types.Array) else str(kind)


def read_type(written: Written) -> types.Type:
    if isinstance(written, list):
        return types.BaseTuple.from_types(list(map(read_type, written[1:])), pkgutil.resolve_name(str(written[0])))
    name, *shape = written.split()
    scalar = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(scalar, int(shape[0]), shape[1]) if shape else scalar

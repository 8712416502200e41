"""A first run's kernels, compiled on a second core.

A program may name, in the environment variable `ELGM_COMPILE_AHEAD`, a file that lists the calls it will make. When it
first has to compile, another process works through that list from the end, and the two meet through the cache. The list
is only a hint: a line that no longer fits is passed over.
"""

import atexit
import json
import multiprocessing
import os
import pkgutil
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeAlias

VARIABLE = "ELGM_COMPILE_AHEAD"
# A `Kind`, with a list for each tuple, and its class by name.
Written: TypeAlias = str | list["Written"]


def start_helper() -> None:
    if (plan := os.environ.get(VARIABLE)) and multiprocessing.parent_process() is None:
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
            pkgutil.resolve_name(name).entry(tuple(map(read_kind, arguments)))


def write_kind(kind: object) -> Written:
    if isinstance(kind, tuple):
        return [f"{kind[0].__module__}:{kind[0].__qualname__}", *map(write_kind, kind[1:])]
    return str(kind)


def read_kind(written: Written) -> object:
    if isinstance(written, list):
        return pkgutil.resolve_name(str(written[0])), *map(read_kind, written[1:])
    return written

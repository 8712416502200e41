"""Clocks, tables, and whole runs of the command with their peak memory."""

import compileall
import functools
import itertools
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil


def show(title, table):
    print(f"\n{title}\n{pd.DataFrame(table).T.infer_objects().round(3).to_string()}", flush=True)


def seconds(function, repeats=1):
    """The median wall time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


@functools.cache
def compile_bytecode():
    """As `pip install` does. Where Python may not write bytecode, a checkout would compile in every timed run."""
    for package in ("elgm", "naomi"):
        compileall.compile_dir(Path(__file__).parents[2] / package, quiet=1)


def memory_of(processes):
    """A forked process shares most of its pages. Linux can count them once, which is slow to ask for."""
    if len(processes) > 1 and sys.platform == "linux":
        return sum(process.memory_full_info().pss for process in processes)
    return sum(process.memory_info().rss for process in processes)


def run_command(*arguments):
    """Run `naomi` in a new process. Returns its wall seconds and the peak GiB of it and its workers together."""
    compile_bytecode()
    command = [sys.executable, "-m", "naomi", *map(str, arguments)]
    start, peak, workers = time.perf_counter(), 0, []
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    for tick in itertools.count():
        if process.poll() is not None:
            break
        with suppress(psutil.NoSuchProcess):
            if tick % 20 == 0:  # Listing them takes long enough to slow the command.
                workers = process.children(recursive=True)
            peak = max(peak, memory_of([member for member in [process, *workers] if member.is_running()]))
        time.sleep(0.05)
    if process.returncode:
        raise RuntimeError(f"{' '.join(command)} exited with {process.returncode}")
    return time.perf_counter() - start, peak / 2**30


def fit_case(case, *flags, repeats=1):
    """The run of `naomi fit` with the median time: its stages' seconds, `process`, `GiB` and `converged`."""
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as scratch:
            total, memory = run_command("fit", case, "--out", Path(scratch, "out"), "--seed", 0, *flags)
            record = json.loads(Path(scratch, "out", "fit.json").read_text())
        runs.append({**record["seconds"], "process": total, "GiB": memory, "converged": record["converged"]})
    return sorted(runs, key=lambda run: run["process"])[repeats // 2]

"""What compiling adds to the first `naomi fit` of Malawi. Run it on a quiet machine:

    python -m tests.benchmarks.first_run [CHECKOUT...]   # this checkout, or others such as a release
    python -m tests.benchmarks.first_run --record        # after a change to the kernels that Python calls

`--record` rewrites the lists in naomi/cli/first_run, from which a second core compiles ahead.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.shared import shared_path

ROOT = Path(__file__).parents[2]
METHODS = ("eb", "importance", "nuts")


def flags(method, scratch):
    return ["fit", str(shared_path("cases", "malawi.toml")), "--method", method, "--seed=0", f"--out={scratch}/out"]


def compare(checkout):
    for method in METHODS[:2]:
        with tempfile.TemporaryDirectory() as scratch:
            settings = {"NUMBA_CACHE_DIR": scratch, "PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": "1"}
            command, times = [sys.executable, "-P", "-m", "naomi", *flags(method, scratch)], [time.perf_counter()]
            for _ in range(2):
                subprocess.run(command, env=os.environ | settings, check=True, capture_output=True)
                times.append(time.perf_counter())
        first, second = times[1] - times[0], times[2] - times[1]
        print(f"{checkout}, {method}: first run {first:.1f} s, second {second:.1f} s, compiling {first - second:.1f} s")


def record(method):
    from elgm.engine.jit.ahead import write_kind
    from elgm.engine.jit.dispatch import Kernel
    from naomi.cli import main

    lines, compile_entry = [], Kernel.entry

    def noted(kernel, arguments):
        lines.append(json.dumps([f"{kernel.__module__}:{kernel.__qualname__}", *map(write_kind, arguments)]) + "\n")
        return compile_entry(kernel, arguments)

    Kernel.entry = noted
    with tempfile.TemporaryDirectory() as scratch:
        main([*flags(method, scratch), "--jobs=1"])
    (ROOT / "naomi" / "cli" / "first_run" / f"{method}.jsonl").write_text("".join(dict.fromkeys(lines)), "utf-8")


if __name__ == "__main__":
    if sys.argv[1:] == ["--record"]:
        for name in METHODS:
            subprocess.check_output([sys.executable, "-m", __spec__.name, "--record", name])
    elif sys.argv[1:2] == ["--record"]:
        record(sys.argv[2])
    else:
        for folder in sys.argv[1:] or [ROOT]:
            compare(Path(folder).resolve())

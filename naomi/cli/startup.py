"""Loading the libraries, which takes longer than a quick fit does."""

import gc
import importlib
import os
import sys
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path

from naomi.cli.postponing import postponed

# SciPy, scikit-learn and joblib import these, which would double the time of their own imports.
_SELDOM_USED = {
    **dict.fromkeys(["asyncio", "numpy.f2py", "numpy.testing", "scipy.spatial.transform", "scipy.stats"], ()),
    **dict.fromkeys(["narwhals", "narwhals.stable", "narwhals.stable.v2"], ()),
    "psutil": ("Process",),
    "scipy.optimize": ("minimize_scalar",),
}
_LARGEST_REUSED_BYTES = 31_000_000


@contextmanager
def starting_up(arguments: Namespace) -> Iterator[None]:
    """Load the libraries. For a fit, set `arguments.prepared`, and prepare the case meanwhile if a core is free."""
    with ExitStack() as stack:
        # A program that calls the command may have loaded them already, and may have threads, which a fork breaks.
        is_new = "pandas" not in sys.modules and threading.active_count() == 1
        with_model = arguments.command in ("fit", "demo", "calibrate")
        if is_new and with_model:
            # A fit holds BLAS to one thread. The others would only spin, on the core that prepares the case.
            stack.enter_context(_unless_set("OPENBLAS_NUM_THREADS", "1"))
        with _collector_paused(is_new):
            if is_new:
                # Once glibc has seen so large a block freed, it reuses smaller ones, and does not map each one anew.
                importlib.import_module("numpy").empty(_LARGEST_REUSED_BYTES, "uint8")
            if arguments.command == "fit":
                arguments.prepared = stack.enter_context(_preparing(arguments.case, is_new, arguments.jobs != 1))
            with_report = with_model and not getattr(arguments, "no_report", False)
            load_libraries(with_model, arguments.language if with_report else None)
        yield


@contextmanager
def _preparing(case: Path, is_new: bool, may_fork: bool) -> Iterator[Callable[[], object]]:
    """Yield the function that gives the prepared case. Another core parses its map, and then does the rest."""
    from naomi.cli.background import has_a_core_to_spare, started

    forks = is_new and may_fork and has_a_core_to_spare()
    with _without_unused() if is_new else nullcontext():
        from naomi.cli.early_map import parse_map
        from naomi.inputs.geojson import parsed

        with started(partial(parse_map, case)) if forks else nullcontext(dict) as parsed_early:
            from naomi.cli.preparation import prepare_case

            parsed.update(parsed_early())
    work = partial(prepare_case, case)
    with started(work) if forks else nullcontext(work) as prepared:
        yield prepared


def compiling_ahead(method: str, jobs: int) -> AbstractContextManager[None]:
    """Let a first run compile on two cores, from a list of the kernels that the method calls."""
    from naomi.cli.background import count_cores

    if jobs == 1 or count_cores() == 1:
        return nullcontext()
    own = Path(__file__).with_name("first_run") / f"{method}.jsonl"
    return _unless_set("ELGM_COMPILE_AHEAD", str(own if own.exists() else own.with_stem("importance")))


@contextmanager
def _unless_set(variable: str, value: str) -> Iterator[None]:
    if variable in os.environ:
        yield
        return
    os.environ[variable] = value
    try:
        yield
    finally:
        del os.environ[variable]


@contextmanager
def _collector_paused(is_wanted: bool) -> Iterator[None]:
    """Imports make many objects and no garbage. Freezing them spares every later collection, and the one at exit."""
    if is_wanted:
        gc.disable()
    try:
        yield
    finally:
        if is_wanted:
            gc.freeze()
            gc.enable()


def load_libraries(with_model: bool, report_language: str | None = None) -> None:
    """Import scikit-learn and the rest, unless a program that calls the command has loaded them already."""
    if "sklearn" in sys.modules or "scipy.stats" in sys.modules:
        return
    with _without_unused():
        importlib.import_module("naomi.cli.commands")
        if with_model:
            elgm = importlib.import_module("elgm")
            elgm.EmpiricalBayes, elgm.save  # noqa: B018
            importlib.import_module("tqdm").tqdm.monitor_interval = 0  # Its thread would rule out a later fork.
            with suppress(ImportError):
                importlib.import_module("sksparse.cholmod")
        if report_language:
            importlib.import_module("naomi.report.files")
            importlib.import_module("naomi.report.page").template(report_language)


def _without_unused() -> AbstractContextManager[None]:
    importlib.import_module("numpy")  # It must be there to hold its submodules' stand-ins.
    return postponed(_SELDOM_USED)

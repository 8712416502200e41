"""The subcommands. Each takes the parsed flags and returns the text to print."""

import secrets
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

import elgm
import naomi
from naomi.cli.account import account
from naomi.cli.arguments import LARGEST_SEED, parse_arguments
from naomi.outputs.files import write_results
from naomi.outputs.folder import KeptElsewhere, OutputFolder
from naomi.outputs.record import METHODS, as_json, describe_inputs
from naomi.outputs.results import Results
from naomi.outputs.summarise import summarise

_DEMO_DISTRICTS, _DEMO_SEED = 24, 0


class CheckFailed(Exception):
    """`naomi check` found problems. The message is its whole report."""


class FitFailed(Exception):
    """The inputs were valid, but the method could not fit them."""


def fit(arguments: Namespace) -> str:
    """Fit a case and write its outputs."""
    folder = OutputFolder(arguments.out, "fit", "fit.json")
    folder.check()
    results, areas = _fit_case(arguments)
    try:
        with folder.write(results.info) as staging:
            _write_outputs(results, areas, staging, with_report=not arguments.no_report)
    except KeptElsewhere as kept:
        print(account(results, kept.path, not arguments.no_report))
        raise
    return account(results, arguments.out, not arguments.no_report)


def init(arguments: Namespace) -> str:
    """Write a case file for a folder of inputs."""
    from naomi.init import write_case

    path = arguments.out or arguments.folder / "case.toml"
    chosen, report = write_case(arguments.folder, path)
    text = f"{chosen}\n\n{replace(report, details=[])}\nWrote {path}."
    if report.problems:
        raise CheckFailed(f"{text} Correct the problems, and run naomi check on it.")
    return f"{text} Read it, and then give it to naomi fit."


def check(arguments: Namespace) -> str:
    """Validate a case."""
    from naomi.prepare.check import check_case

    report = check_case(arguments.case)
    if report.problems:
        raise CheckFailed(str(report))
    return str(report)


def demo(arguments: Namespace) -> str:
    """Simulate a country into the subfolder `inputs`, and fit it with the default flags."""
    from naomi.simulate.country import simulate_country, write_country

    folder = OutputFolder(arguments.out, "demo", "fit.json")
    folder.check()
    record: dict[str, Any] = {}
    with folder.write(record) as staging:
        inputs = staging / "inputs"
        inputs.mkdir()
        write_country(simulate_country(_DEMO_DISTRICTS, _DEMO_SEED), inputs)
        arguments = parse_arguments(
            ["fit", str(inputs / "case.toml"), f"--out={arguments.out}", f"--seed={_DEMO_SEED}"]
        )
        results, areas = _fit_case(arguments)
        _write_outputs(results, areas, staging, with_report=True)
        record.update(results.info)
    text = account(results, arguments.out, with_report=True)
    return f"{text}\nThe made-up inputs and true values are in {arguments.out / 'inputs'}."


def simulate(arguments: Namespace) -> str:
    """Write a made-up country."""
    from naomi.simulate.country import simulate_country, write_country

    folder = OutputFolder(arguments.out, "simulate", "simulation.json")
    folder.check()
    country = simulate_country(arguments.districts, arguments.seed)
    with folder.write({"districts": arguments.districts, "seed": arguments.seed}) as staging:
        write_country(country, staging)
    return f"Wrote a made-up country to {arguments.out}. Give {arguments.out / 'case.toml'} to `naomi fit`."


def compare(arguments: Namespace) -> str:
    """Compare output folders."""
    from naomi.compare import compare_folders

    return compare_folders(arguments.folders, arguments.out)


def _fit_case(arguments: Namespace) -> tuple[Results, pd.DataFrame]:
    seconds: dict[str, float] = {}
    estimator = _estimator(arguments)
    with _timed(seconds, "prepare"):
        case = naomi.read_case(arguments.case)
        inputs = naomi.read_inputs(**case.files)
        digests = describe_inputs(case.files)
        prepare = naomi.Prepare(**case.options)
        tables = prepare.fit_transform(inputs)
    with _plain_warnings(), _explaining_failure():
        with _timed(seconds, "fit"):
            estimator.fit(tables)
        with _timed(seconds, "outputs"):
            results = summarise(estimator, arguments.draws)
    results.info.update(seconds=seconds, model_options=as_json(prepare.get_params()), inputs=digests)
    return results, inputs.areas


def _estimator(arguments: Namespace) -> Any:
    settings = {
        "random_state": secrets.randbelow(LARGEST_SEED) if arguments.seed is None else arguments.seed,
        "n_jobs": arguments.jobs,
        "k": arguments.k,
        "n_components": arguments.n_components,
        "correction": False if arguments.no_correction else None,
        "n_draws": arguments.draws if arguments.method == "nuts" else None,
    }
    given = {name: value for name, value in settings.items() if value is not None}
    return getattr(elgm, METHODS[arguments.method])(naomi.SimplifiedModel(), **given)


def _write_outputs(results: Results, areas: pd.DataFrame, folder: Path, with_report: bool) -> None:
    with _timed(results.info["seconds"], "outputs"):
        write_results(results, folder)
        if with_report:
            from naomi.report import render_report

            (folder / "report.html").write_text(render_report(results, areas), encoding="utf-8")


@contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] = round(seconds.get(stage, 0.0) + time.perf_counter() - start, 3)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """The fit's own warnings are printed with its results. Any other, such as advice on the solver, is a note."""

    def show(message: Warning | str, *details: Any, **named_details: Any) -> None:
        print(f"naomi: note: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _explaining_failure() -> Iterator[None]:
    try:
        yield
    except (elgm.FitError, np.linalg.LinAlgError) as error:
        raise FitFailed(str(error)) from error
    except BrokenExecutor as error:
        raise FitFailed("A worker process was killed, perhaps for want of memory. Try --jobs 1.") from error
    except ValueError as error:
        # An estimator refuses settings that it cannot run, such as too large a grid.
        raise naomi.InputError(str(error)) from error

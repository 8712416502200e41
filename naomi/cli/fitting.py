"""From a case file to its results, by a new fit or from the saved fit of an output folder."""

import shutil
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning

import elgm
import naomi
from naomi.cli.background import has_a_core_to_spare, started
from naomi.cli.methods import choose_method, make_estimator
from naomi.cli.preparation import Prepared, describe_inputs
from naomi.cli.startup import compiling_ahead
from naomi.inputs.calibration import Calibration, check_calibration, parse_calibration
from naomi.inputs.case import Case, load_case
from naomi.inputs.options import differing_options
from naomi.inputs.problems import Problems
from naomi.inputs.thresholds import Thresholds, parse_thresholds
from naomi.outputs.calibration.strata import CalibrationError
from naomi.outputs.files import SAVED_FIT, count_threads, read_record, read_results, unchanged, writers
from naomi.outputs.folder import finish
from naomi.outputs.record import as_json
from naomi.outputs.results import Results
from naomi.outputs.summarise import Sample, draw_sample, summarise_sample
from naomi.outputs.threads import meanwhile
from naomi.prepare.times import Tables
from naomi.storage import save_steps


class FitFailed(Exception):
    """The inputs were valid, but the method could not fit them."""


@dataclass(frozen=True)
class Outcome:
    """What a folder is written from. `save` writes the fit to a path; `failure` is why it is not calibrated."""

    results: Results
    save: Callable[[Path], object]
    failure: str = ""

    def write(self, folder: Path, with_report: bool, language: str) -> None:
        """Threads write the files that need little of the GIL. The page needs little else, so a process makes it."""

        def write_file(name: str, writer: Callable[[Path], object]) -> None:
            writer(folder / name)
            finish(folder / name)

        tasks = [partial(write_file, *one) for one in (writers(self.results) | {SAVED_FIT: self.save}).items()]
        n_threads = count_threads(self.results)
        with _timed(self.results.info["seconds"], "outputs"), ExitStack() as stack:
            if not with_report:
                stack.enter_context(meanwhile(tasks, n_threads))
                return
            from naomi.report import files
            from naomi.report.figures import main_figures

            figures = main_figures(self.results)
            page: Callable[[], None] = partial(files.write_page, figures, folder, language)
            if n_threads > 1 and has_a_core_to_spare():
                page = stack.enter_context(started(page))
            stack.enter_context(meanwhile(tasks, n_threads))
            try:
                files.write_workbook_and_map(figures, folder, language)
            except files.NotMade as error:  # That is no reason to lose the fit.
                print(f"naomi: note: {error}", file=sys.stderr)
            page()


def fit_case(arguments: Namespace, prepared: Prepared) -> Outcome:
    case, tables, thresholds = prepared.case, prepared.tables, prepared.thresholds
    wanted = None if arguments.no_calibration else prepared.calibration
    calibration = None if wanted is None else _checked(wanted, tables)
    estimator = make_estimator(arguments, tables)
    prepare, seconds, failure = naomi.Prepare(**case.options), {"prepare": prepared.seconds}, ""
    with _plain_warnings(), _explaining_failure(), compiling_ahead(choose_method(arguments, tables), arguments.jobs):
        with _timed(seconds, "fit"):
            estimator.fit(tables)
        with _timed(seconds, "outputs"):
            sample = draw_sample(estimator, arguments.draws)
            try:
                results = summarise_sample(estimator, sample, calibration, thresholds)
            except CalibrationError as error:
                # The fit may have taken hours, and `naomi calibrate` can go on from it.
                failure = f"The results are not calibrated. {error}"
                results = summarise_sample(estimator, sample, None, thresholds, [failure])
    results.info.update(
        seconds=seconds, model_options=as_json(prepare.get_params()), inputs=prepared.inputs, case=_as_given(case)
    )
    return Outcome(
        replace(results, boundaries=prepared.boundaries), partial(save_steps, estimator, prepare=prepare), failure
    )


def recalibrate(folder: Path, path: Path) -> Outcome:
    """Summarise the folder's own draws again. They are never calibrated, so no calibration builds on another."""
    old, saved = (
        read_results(folder, with_indicators=False),
        unchanged(folder, SAVED_FIT, read_record(folder)),
    )
    case, calibration, thresholds = _calibration_case(path, old)
    seconds = old.info["seconds"] | {"outputs": 0.0}
    with _plain_warnings(), _explaining_failure(), _timed(seconds, "outputs"):
        fit = naomi.load_fit(saved)
        results = summarise_sample(fit, Sample.of(old.parameters, old.draws), calibration, thresholds)
    given = _as_given(case) | {"model": old.info["case"]["model"]}
    results.info.update(seconds=seconds, inputs=old.info["inputs"], case=given)
    return Outcome(replace(results, boundaries=old.boundaries), partial(shutil.copyfile, saved))


def _calibration_case(path: Path, old: Results) -> tuple[Case, Calibration, Thresholds]:
    """The case needs no other section than [calibration], but what it does have must be that of the fit."""
    problems = Problems()
    case = load_case(path, problems, needs_inputs=False)
    calibration = parse_calibration(case.calibration, problems)
    thresholds = parse_thresholds(case.exceedance, problems) if case.exceedance else old.info["thresholds"]
    changes = list(differing_options(case.options, old.info["model_options"])) if case.options else []
    at_hand = describe_inputs({role: file for role, file in case.files.items() if file.is_file()})
    changes += [
        f"the {role} input differs ({file['name']})"
        for role, file in at_hand.items()
        if file["sha256"] != old.info["inputs"].get(role, {}).get("sha256")
    ]
    problems.extend(f"{path.name} is not the case that was fitted: {one}. That needs `naomi fit`." for one in changes)
    problems.raise_any()
    return case, _checked(calibration, old.tables), thresholds


def _checked(calibration: Calibration, tables: Tables) -> Calibration:
    check_calibration(calibration, tables, problems := Problems())
    problems.raise_any()
    return calibration


def _as_given(case: Case) -> dict[str, object]:
    return {"model": as_json(case.options), "calibration": as_json(case.calibration)}


@contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] = round(seconds.get(stage, 0.0) + time.perf_counter() - start, 3)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """The fit's own warnings are printed with its results. Any other, such as advice on the solver, is a note."""

    def show(message: Warning | str, *details: object, **named_details: object) -> None:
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

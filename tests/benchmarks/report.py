"""The report's size, and its time to write and to open: ``python -m tests.benchmarks.report [DIR]``.

With no folder from `naomi fit`, it simulates 774 districts and fits the full model by `eb`, which takes minutes.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from naomi.outputs.files import read_results
from naomi.report.figures import main_figures
from naomi.report.files import GEOPACKAGE, PAGE, WORKBOOK
from naomi.report.geopackage import write_geopackage
from naomi.report.language import Language
from naomi.report.page import render_page
from naomi.report.workbook import write_workbook
from tests.benchmarks.measure import run_command
from tests.browser import Page, start_chromium

REPEATS = 5
_UNTIL_PAINTED = "requestAnimationFrame(() => setTimeout(arguments[0]))"


def timed(work):
    """Its result, and its wall and CPU seconds in words."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return result, f"{time.perf_counter() - wall:.1f} s ({time.process_time() - cpu:.1f} CPU s)"


def write_files(folder, scratch):
    results, language = read_results(folder), Language("en")
    figures, took = timed(lambda: main_figures(results))
    print(f"{len(results.tables['districts'])} districts, {len(figures.moments)} times. Picking the figures: {took}")
    writers = {
        PAGE: lambda path: path.write_text(render_page(figures, language), encoding="utf-8"),
        WORKBOOK: lambda path: write_workbook(figures, language, path),
        GEOPACKAGE: lambda path: write_geopackage(figures, language, path),
    }
    for name, write in writers.items():
        _, took = timed(lambda name=name, write=write: write(scratch / name))
        print(f"{name}: {(scratch / name).stat().st_size / 1e6:.1f} MB, written in {took}")


def until_painted(browser, action):
    """The wall seconds from an action to the next frame, and the CPU seconds of the page's own thread."""

    def thread_seconds():
        metrics = browser.execute_cdp_cmd("Performance.getMetrics", {})["metrics"]
        return next(metric["value"] for metric in metrics if metric["name"] == "ThreadTime")

    cpu, wall = thread_seconds(), time.perf_counter()
    action()
    browser.execute_async_script(_UNTIL_PAINTED)
    return time.perf_counter() - wall, thread_seconds() - cpu


def use_page(path, empty):
    """Each repeat is in a new browser, which has first opened an empty page."""
    with start_chromium() as browser:
        page = Page(browser)
        page.open(empty)
        browser.execute_cdp_cmd("Performance.enable", {})
        actions = [lambda: page.open(path), lambda: page.choose("#group", "Women 15-24")]
        return [until_painted(browser, action) for action in actions]


def main(folder=None):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if folder is None:
            folder = scratch / "fit"
            run_command("simulate", "--districts", 774, "--out", scratch / "in")
            flags = ["--method", "eb", "--seed", 1, "--no-report"]
            run_command("fit", scratch / "in" / "case_full.toml", "--out", folder, *flags)
        write_files(Path(folder), scratch)
        (scratch / "empty.html").write_text("")
        times = np.median([use_page(scratch / PAGE, scratch / "empty.html") for _ in range(REPEATS)], axis=0)
        for action, (wall, cpu) in zip(["Opening the page", "Choosing other people"], times, strict=True):
            print(f"{action}: {wall:.2f} s ({cpu:.2f} CPU s on its thread), the median of {REPEATS}")


if __name__ == "__main__":
    main(*sys.argv[1:2])

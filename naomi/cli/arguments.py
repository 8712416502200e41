"""The command's flags."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

DEFAULT_DRAWS = 1000
MOST_DRAWS = 100_000
MOST_DISTRICTS = 5000
MOST_JOBS = 1024
LARGEST_SEED = 2**32 - 1

_LANGUAGES = ["en", "fr", "pt"]
_METHODS = ["eb", "aghq", "pca-aghq", "importance", "nuts", "auto"]
_METHODS_OF_FLAG = {
    "k": ["aghq", "pca-aghq"],
    "n_components": ["pca-aghq"],
    "no_correction": ["eb", "aghq", "pca-aghq", "importance"],
}


def parse_arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. A bad one prints the usage and exits with status 2."""
    parser = ArgumentParser(
        prog="naomi",
        description="Estimate HIV prevalence, ART coverage and incidence by district, sex and age.",
        epilog="Exit status: 0 on success (also with warnings), 2 for bad input, 3 for a failed fit.",
        allow_abbrev=False,
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {}
    for name, (purpose, add_flags) in _COMMANDS.items():
        parsers[name] = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add_flags(parsers[name])

    arguments = parser.parse_args(argv)
    if arguments.command == "fit":
        _refuse_idle_flags(parsers["fit"], arguments)
    if arguments.command == "compare" and len(arguments.folders) < 2:
        parsers["compare"].error("give at least two output folders; the first is the one to compare against")
    return arguments


def _fit_flags(parser: ArgumentParser) -> None:
    _case_argument(parser)
    add = parser.add_argument
    add("--out", type=_path, required=True, metavar="DIR", help="the folder to write")
    add("--method", choices=_METHODS, help="default: importance, or a brief nuts for all but the largest full cases")
    add("--k", type=_between(1, 100), help="nodes per dimension, for aghq and pca-aghq (default: 3)")
    add("--n-components", type=_components, metavar="S", help="for pca-aghq: a count, or a share of the variance")
    add("--draws", type=_between(2, MOST_DRAWS), default=DEFAULT_DRAWS, help="draws to save (default: %(default)s)")
    add("--seed", type=_between(0, LARGEST_SEED), metavar="N", help="default: a random one, recorded in fit.json")
    add("--jobs", type=_between(1, MOST_JOBS), default=-1, metavar="N", help="cores to use (default: all)")
    add("--no-correction", action="store_true", default=None, help="centre each Gaussian on its mode, not its mean")
    add("--no-calibration", action="store_true", help="leave the full model's results uncalibrated to Spectrum")
    _optional_report_flags(parser)


def _calibrate_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=_path, metavar="DIR", help="a folder with a fit of the full model")
    add("case", type=_path, metavar="CASE.toml", help="its section [calibration] is used")
    add("--out", type=_path, required=True, metavar="DIR2", help="the folder to write")
    _optional_report_flags(parser)


def _optional_report_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--no-report", action="store_true", help="skip report.html, results.xlsx and results.gpkg")
    _language_flag(parser)


def _language_flag(parser: ArgumentParser) -> None:
    parser.add_argument("--language", choices=_LANGUAGES, default="en", help="of the report (default: %(default)s)")


def _report_flags(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=_path, metavar="DIR", help="a folder from `naomi fit`, `calibrate` or `demo`")
    _language_flag(parser)


def _export_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=_path, metavar="DIR", help="a folder with a fit of the full model")
    add("--out", type=_path, required=True, metavar="FILE.zip", help="the file to write")
    add("--notes", default="", metavar="TEXT", help="to keep in the zip, as notes.txt")


def _case_argument(parser: ArgumentParser) -> None:
    parser.add_argument("case", type=_path, metavar="CASE.toml", help="names the input files and the model's options")


def _init_flags(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=_path, metavar="FOLDER", help="holds the input files, under any names")
    parser.add_argument("--out", type=_path, metavar="CASE.toml", help="a new file (default: FOLDER/case.toml)")


def _demo_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=_path, default="naomi-demo", metavar="DIR", help="default: %(default)s")
    _language_flag(parser)


def _simulate_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--districts", type=_between(1, MOST_DISTRICTS), required=True, metavar="N", help="the number of districts")
    add("--out", type=_path, required=True, metavar="DIR", help="the folder to write")
    add("--seed", type=_between(0, LARGEST_SEED), default=0, metavar="N", help="which country (default: %(default)s)")


def _compare_flags(parser: ArgumentParser) -> None:
    parser.add_argument("folders", type=_path, nargs="+", metavar="DIR", help="two or more folders from `naomi fit`")
    parser.add_argument("--out", type=_path, metavar="DIR", help="a folder to write figures to")


_COMMANDS = {
    "init": ("Recognise the input files in a folder, and write a case file for them.", _init_flags),
    "fit": ("Fit the model and write its estimates.", _fit_flags),
    "calibrate": ("Calibrate an earlier fit to Spectrum anew, with no new fit.", _calibrate_flags),
    "report": ("Write a fit's page, workbook and GeoPackage again, with no new fit.", _report_flags),
    "export": ("Write a fit's results as the output zip of the R package.", _export_flags),
    "check": ("Read and validate the inputs; fit nothing.", _case_argument),
    "demo": ("Simulate a country and fit it.", _demo_flags),
    "simulate": ("Write a made-up country's input files, case.toml and true values.", _simulate_flags),
    "compare": ("Measure the accuracy of fits against the first.", _compare_flags),
}


def _refuse_idle_flags(parser: ArgumentParser, arguments: Namespace) -> None:
    method = arguments.method or "importance"
    for name, methods in _METHODS_OF_FLAG.items():
        if getattr(arguments, name) is not None and method not in methods:
            parser.error(
                f"--{name.replace('_', '-')} does not apply to --method {method}. "
                f"Leave it out, or use --method {' or '.join(methods)}."
            )


def _path(text: str) -> Path:
    if not text:
        raise ArgumentTypeError("the path is empty")
    return Path(text)


def _between(lowest: int, highest: int) -> Callable[[str], int]:
    return partial(_whole_number, lowest=lowest, highest=highest)


def _whole_number(text: str, lowest: int, highest: int) -> int:
    try:
        if lowest <= int(text) <= highest:
            return int(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give a whole number from {lowest} to {highest}, not {text!r}")


def _components(text: str) -> int | float:
    try:
        if 0 < float(text) < 1:
            return float(text)
        if int(text) >= 1:
            return int(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give a count such as 8, or a share between 0 and 1 such as 0.9, not {text!r}")

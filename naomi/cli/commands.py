"""The subcommands. Each takes the parsed flags and returns the text to print."""

from argparse import Namespace
from dataclasses import replace

from naomi.cli.account import account
from naomi.cli.arguments import parse_arguments
from naomi.cli.fitting import Outcome, fit_case, recalibrate
from naomi.cli.preparation import prepare_case
from naomi.inputs.problems import InputError
from naomi.outputs.files import read_results
from naomi.outputs.folder import KeptElsewhere, OutputFolder

# A country whose survey finds enough recent infections in both sexes for a fit with no warning.
_DEMO_DISTRICTS, _DEMO_SEED = 14, 0


class CheckFailed(Exception):
    """`naomi check` found problems. The message is its whole report."""


def fit(arguments: Namespace) -> str:
    """Fit a case and write its outputs. `arguments.prepared` gives the case's tables, which may be under way."""
    folder = OutputFolder(arguments.out, "fit", "fit.json")
    folder.check()
    return _publish(fit_case(arguments, arguments.prepared()), folder, arguments)


def calibrate(arguments: Namespace) -> str:
    """Calibrate an earlier fit anew, and write its outputs."""
    folder = OutputFolder(arguments.out, "calibrate", "fit.json")
    folder.check()
    return _publish(recalibrate(arguments.folder, arguments.case), folder, arguments)


def _publish(outcome: Outcome, folder: OutputFolder, arguments: Namespace) -> str:
    with_report = not arguments.no_report
    try:
        with folder.write(outcome.results.info) as staging:
            outcome.write(staging, with_report, arguments.language)
    except KeptElsewhere as kept:
        print(account(outcome.results, kept.path, with_report))
        raise
    if outcome.failure:
        raise InputError(
            f"{outcome.failure} The fit is kept in {folder.path}: change the case's [calibration], and give both to "
            "naomi calibrate."
        )
    return account(outcome.results, folder.path, with_report)


def report(arguments: Namespace) -> str:
    """Write the page, the workbook and the GeoPackage of an output folder again."""
    from naomi.report.files import FILES, PAGE, rewrite_report

    kept = rewrite_report(arguments.folder, arguments.language)
    copies = "".join(f"A file had been edited, and is kept as {copy}.\n" for copy in kept)
    return f"{copies}Wrote {', '.join(FILES)} in {arguments.folder}. Open {arguments.folder / PAGE} in a browser."


def export(arguments: Namespace) -> str:
    """Write an output folder as the R package's zip."""
    from naomi.export import write_zip

    results = read_results(arguments.folder)
    write_zip(results, arguments.out, arguments.notes)
    return f"Wrote {arguments.out}." + " Its estimates are not calibrated." * (not results.info["calibration"])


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
    """Simulate a country into the subfolder `inputs`, and fit the full model with the default flags."""
    from naomi.simulate.country import simulate_country, write_country

    folder = OutputFolder(arguments.out, "demo", "fit.json")
    folder.check()
    record: dict[str, object] = {}
    with folder.write(record) as staging:
        inputs = staging / "inputs"
        inputs.mkdir()
        country = simulate_country(_DEMO_DISTRICTS, _DEMO_SEED, later_years=True)
        write_country(country.full or country, inputs)
        flags = [f"--out={arguments.out}", f"--seed={_DEMO_SEED}"]
        case = inputs / "case.toml"
        outcome = fit_case(parse_arguments(["fit", str(case), *flags]), prepare_case(case))
        outcome.write(staging, with_report=True, language=arguments.language)
        record.update(outcome.results.info)
    text = account(outcome.results, arguments.out, with_report=True)
    return f"{text}\nThe made-up inputs and true values are in {arguments.out / 'inputs'}."


def simulate(arguments: Namespace) -> str:
    """Write a made-up country."""
    from naomi.simulate.country import simulate_country, write_country

    folder = OutputFolder(arguments.out, "simulate", "simulation.json")
    folder.check()
    country = simulate_country(arguments.districts, arguments.seed, later_years=True)
    with folder.write({"districts": arguments.districts, "seed": arguments.seed}) as staging:
        write_country(country, staging)
    return (
        f"Wrote a made-up country to {arguments.out}. Give {arguments.out / 'case_full.toml'} to `naomi fit` for the "
        f"full model, or {arguments.out / 'case.toml'} for the simplified one."
    )


def compare(arguments: Namespace) -> str:
    """Compare output folders."""
    from naomi.compare import compare_folders

    return compare_folders(arguments.folders, arguments.out)

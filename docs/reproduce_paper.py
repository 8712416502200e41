"""Make the tables and figures of Howes et al.'s paper on PCA-AGHQ, for any case file.

    python docs/reproduce_paper.py CASE.toml --out DIR

Empirical Bayes and PCA-AGHQ run without the mean correction, as in the paper. They and LaplaceImportance are measured
against NUTS. DIR must be new or empty, and gets tables.md and the figures.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import elgm
import naomi
from elgm import diagnostics, marginals, plots

THRESHOLDS = {"art_coverage": 0.81, "incidence": 0.01}
INDICATORS = ["prevalence", "art_coverage", "incidence", "art_current"]


def parse_arguments(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--n-components", type=int, default=8, help="of PCA-AGHQ (default: 8)")
    parser.add_argument("--draws", type=int, default=1000, help="from each approximation; NUTS gives twice as many")
    parser.add_argument("--max-draws", type=int, default=20_000, help="NUTS stops here, converged or not")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--times-only", action="store_true", help="fit, and write only the table of times")
    arguments = parser.parse_args(argv)
    if arguments.out.exists() and (not arguments.out.is_dir() or any(arguments.out.iterdir())):
        parser.error(f"{arguments.out} is in use. Give --out a new or empty folder.")
    if arguments.draws < 25 or arguments.n_components < 1:
        parser.error("--draws must be at least 25, and --n-components at least 1.")
    try:
        case = naomi.read_case(arguments.case)
        arguments.tables = naomi.Prepare(**case.options).fit_transform(naomi.read_inputs(**case.files))
    except naomi.InputError as error:
        parser.error(str(error))
    return arguments


def fit_all(arguments):
    """The four fits, and a table of their times."""
    model, shared = naomi.SimplifiedModel(), {"random_state": arguments.seed, "n_jobs": arguments.jobs}
    fits = {
        "Empirical Bayes": elgm.EmpiricalBayes(model, correction=False, **shared),
        "PCA-AGHQ": elgm.PCAAGHQ(model, 3, arguments.n_components, correction=False, **shared),
        "Importance": elgm.LaplaceImportance(model, **shared),
        "NUTS": elgm.NUTS(model, 2 * arguments.draws, max_draws=arguments.max_draws, **shared),
    }
    # So that the first time does not include loading the compiled kernels.
    fits["Empirical Bayes"].fit(arguments.tables)
    rows = {}
    for label, fit in fits.items():
        start = time.perf_counter()
        fit.fit(arguments.tables)
        seconds, facts = time.perf_counter() - start, fit.diagnostics_
        size = f"Nodes: {facts['n_nodes']:,}" if "n_nodes" in facts else fit.verdict_
        rows[label] = {"seconds": f"{seconds:.1f}", "converged": fit.converged_, "detail": size}
        print(f"{label}: {seconds:.1f} s", flush=True)
    return fits, pd.DataFrame(rows).T


class Comparison:
    """The approximations, each beside NUTS."""

    def __init__(self, fits, n_draws):
        self.fits, self.n_draws = {label: fit for label, fit in fits.items() if label != "NUTS"}, n_draws
        self.nuts = fits["NUTS"]
        self.exact = self.nuts.sample(2 * n_draws, scale="unconstrained")
        self.draws = self.each(lambda fit: fit.sample(n_draws, scale="unconstrained"))
        self.latent = list(self.nuts.summary().query("kind == 'latent'").index)
        self.distances = {label: diagnostics.distances(d, self.exact, self.latent) for label, d in self.draws.items()}
        self.exceedance = {name: self._exceedance(name, limit) for name, limit in THRESHOLDS.items()}

    def each(self, measure):
        return {label: measure(fit) for label, fit in self.fits.items()}

    def latent_table(self):
        rows = {}
        for label, draws in self.draws.items():
            errors = diagnostics.moment_errors(draws, self.exact, self.latent).iloc[-1]
            joint = {"mmd": diagnostics.mmd(draws, self.exact, self.latent)}
            weights = diagnostics.psis(self.fits[label], n_draws=self.n_draws)
            rows[label] = {**errors, **self.distances[label].iloc[-1], **joint, "pareto_k": weights["pareto_k"]}
        return pd.DataFrame(rows).T.drop(columns="size")

    def output_table(self):
        """RMS errors: of each indicator's mean, in posterior sds, and of the exceedance probabilities."""
        exact = naomi.indicators(self.nuts, len(self.exact))
        used = exact["indicator"].isin(INDICATORS) & (exact["se"] > 0)

        def errors(fit):
            error = (naomi.indicators(fit, self.n_draws)["mean"] - exact["mean"]) / exact["se"]
            return (error[used] ** 2).groupby(exact["indicator"]).mean()[INDICATORS] ** 0.5

        table = pd.DataFrame(self.each(errors)).T
        for name, own in self.exceedance.items():
            table[f"P({name} > {THRESHOLDS[name]})"] = [np.sqrt((t["error"] ** 2).mean()) for t in own.values()]
        return table

    def _exceedance(self, name, threshold):
        exact = pd.DataFrame(self.nuts.evaluate(self.exact, name))
        values = {label: pd.DataFrame(self.nuts.evaluate(draws, name)) for label, draws in self.draws.items()}
        return {label: diagnostics.exceedance(own, exact, threshold) for label, own in values.items()}


def make_tables(comparison, pit):
    pca, fits = comparison.fits["PCA-AGHQ"], comparison.fits
    counts = range(pca.n_components_ + 1)
    evidence = pd.concat([diagnostics.evidence_grid(pca, counts, 3), diagnostics.evidence_grid(pca, counts[:4], 5)])
    coverage = {label: diagnostics.node_coverage(fits[label], comparison.exact)["sd_ratio"] for label in list(fits)[1:]}
    tables = {"The latent field against NUTS": comparison.latent_table(), "Outputs": comparison.output_table()}
    for statistic, title in (("ks", "Kolmogorov-Smirnov"), ("ad", "Anderson-Darling")):
        tables[f"{title} by block"] = pd.DataFrame({k: t[statistic] for k, t in comparison.distances.items()})
    return tables | {
        "Explained variance": diagnostics.explained_variance(pca),
        "The nodes' sd over that of NUTS": pd.DataFrame(coverage),
        "Log evidence of PCA-AGHQ": evidence.set_index("k"),
        "Log evidence": pd.DataFrame({"log_evidence": comparison.each(lambda fit: fit.log_evidence_)}),
        "Coverage of the data by posterior predictive intervals": diagnostics.interval_coverage(pit),
    }


def panels(n_rows, n_columns, width=3.4, height=3.3, **options):
    figure = Figure(figsize=(width * n_columns, height * n_rows), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False, **options)


def grid_figures(pca, exact):
    figure, [[left, right]] = panels(1, 2, 5, 4.8)
    plots.scree(pca, left)
    plots.loadings(pca, ax=right)
    yield "components", figure
    figure, [pair] = panels(1, 2, 5.2, 5.3)
    plots.covariance(pca, ax=pair)
    yield "covariance", figure
    names = diagnostics.loadings(pca).index
    figure, axes = panels(-(-len(names) // 4), 4, 2.7, 1.6)
    for name, ax in zip(names, axes.flat, strict=False):
        legend = plots.nodes(pca, name, exact, ax).get_legend()
        legend.remove()
        ax.set(ylabel="", yticks=[])
    figure.legend(legend.legend_handles, ["NUTS", "PCA-AGHQ's nodes"], loc="outside upper center", ncols=2)
    yield "nodes", figure


def model_figures(nuts, pit, n_draws):
    figure, [[ax]] = panels(1, 1, 6.5, 8.5)
    plots.contraction(diagnostics.contraction(nuts, n_draws=n_draws), ax)
    yield "contraction", figure
    sources = pit.index.unique("source")
    figure, axes = panels(-(-len(sources) // 3), 3, 3.8)
    for source, ax in zip(sources, axes.flat, strict=False):
        plots.pit(pit, source, ax)
    for ax in axes.flat[len(sources) :]:
        ax.remove()
    yield "pit", figure


def accuracy_figures(comparison):
    draws, exact, latent = comparison.draws, comparison.exact, comparison.latent
    figure, axes = panels(2, len(draws), sharex="row", sharey="row")
    for row, moment, title in zip(axes, ("mean", "std"), ("Latent means", "Latent sds"), strict=True):
        for ax, (label, own) in zip(row, draws.items(), strict=True):
            plots.against(own[latent].agg(moment).rename(label), exact[latent].agg(moment).rename("NUTS"), ax)
            ax.set_title(title, fontsize="medium")
    yield "moments", figure
    figure, axes = panels(2, len(draws))
    for row, (name, tables) in zip(axes, comparison.exceedance.items(), strict=True):
        for ax, (label, table) in zip(row, tables.items(), strict=True):
            plots.against(table["probability"].rename(label), table["reference"].rename("NUTS"), ax)
            ax.set_title(f"P({name} > {THRESHOLDS[name]})", fontsize="medium")
    yield "exceedance", figure


def marginal_figures(comparison):
    """The first draft's four methods, for the latent value that PCA-AGHQ's Gaussians fit worst."""
    fits, exact = comparison.fits, comparison.exact
    name = diagnostics.distances(comparison.draws["PCA-AGHQ"], exact, comparison.latent, by_block=False)["ks"].idxmax()
    ways = {
        "EB, Gaussian": ("Empirical Bayes", "gaussian"),
        "PCA-AGHQ, Gaussian": ("PCA-AGHQ", "gaussian"),
        "PCA-AGHQ, Laplace": ("PCA-AGHQ", "laplace"),
        "Importance, Laplace": ("Importance", "laplace"),
    }
    found = {label: marginals.latent_marginals(fits[fit], name, method=way)[name] for label, (fit, way) in ways.items()}
    figure, [[left, right]] = panels(1, 2, 5.6, 4)
    plots.marginals({"NUTS": exact[name], **found}, left)
    plots.ecdf_difference(found, exact[name], right)
    yield "marginals", figure


def markdown(table):
    def line(cells):
        return "| " + " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in cells) + " |"

    header = [table.index.name or "", *map(str, table.columns)]
    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, table.itertuples())])


def main(argv=None):
    arguments = parse_arguments(argv)
    arguments.out.mkdir(parents=True, exist_ok=True)
    fits, times = fit_all(arguments)
    tables = {"Times": times}
    if not arguments.times_only:
        comparison, pit = Comparison(fits, arguments.draws), diagnostics.pit(fits["NUTS"], n_draws=arguments.draws)
        tables |= make_tables(comparison, pit)
        for name, figure in (
            *grid_figures(fits["PCA-AGHQ"], comparison.exact),
            *model_figures(fits["NUTS"], pit, 2 * arguments.draws),
            *accuracy_figures(comparison),
            *marginal_figures(comparison),
        ):
            figure.savefig(arguments.out / f"{name}.png", dpi=100)
    text = "\n\n".join(f"## {title}\n\n{markdown(table)}" for title, table in tables.items())
    (arguments.out / "tables.md").write_text(text + "\n", encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()

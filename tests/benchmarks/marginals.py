"""The marginals of malawi against its long MCMC run: KS distances by block, and the time of each way.

python -m tests.benchmarks.marginals [--max-nodes 2] [--jobs 1]
"""

import argparse
import time

import numpy as np
import pandas as pd

import elgm
import naomi
from elgm.marginals import hyperparameter_marginals, latent_marginals
from tests.references import case_tables
from tests.shared import shared_path

METHODS = ["gaussian", "simplified", "laplace"]


def mcmc_draws():
    with np.load(shared_path("reference", "malawi", "mcmc_draws.npz")) as stored:
        return pd.DataFrame(stored["draws"], columns=stored["names"])


def ks_distances(marginals, draws):
    """The largest gap between each marginal's distribution function and that of the draws."""
    steps = np.linspace(0, 1, len(draws) + 1)
    below = {name: marginal.cdf(np.sort(draws[name])) for name, marginal in marginals.items()}
    return pd.Series({name: max((steps[1:] - cdf).max(), (cdf - steps[:-1]).max()) for name, cdf in below.items()})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--max-nodes", type=int, default=2, help="importance nodes at which to hold values")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    tables, draws = case_tables("malawi"), mcmc_draws()
    columns, hyper = {}, {}
    for label, estimator in {"mode": elgm.EmpiricalBayes, "importance": elgm.LaplaceImportance}.items():
        fit = estimator(naomi.SimplifiedModel(), n_jobs=arguments.jobs, random_state=0).fit(tables)
        hyper[label] = ks_distances(hyperparameter_marginals(fit, scale="unconstrained"), draws)
        for method in METHODS:
            start = time.perf_counter()
            marginals = latent_marginals(fit, method=method, max_nodes=arguments.max_nodes)
            seconds = time.perf_counter() - start
            ks = ks_distances(marginals, draws)
            by_block = ks.groupby(lambda name: name.partition("[")[0], sort=False).mean()
            cells = {name: f"{value:.3f}" for name, value in {**by_block, f"all {len(ks)}": ks.mean()}.items()}
            columns[f"{label}, {method}"] = cells | {"seconds": f"{seconds:.1f}"}
    print(f"| | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for row in pd.DataFrame(columns).itertuples():
        print(f"| {' | '.join(row)} |")
    print("\nHyperparameters")
    hyper = pd.DataFrame(hyper)
    print(pd.concat([hyper, hyper.agg(["mean", "max"])]).to_string(float_format="{:.3f}".format))
    print(f"\nThe exact marginals would score about {0.87 / np.sqrt(len(draws)):.3f} against {len(draws):,} draws.")


if __name__ == "__main__":
    main()

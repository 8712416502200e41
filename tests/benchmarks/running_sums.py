"""Cox with a term of low rank, against its dense Hessian: `python -m tests.benchmarks.running_sums`."""

from unittest import mock

import numpy as np
import pandas as pd

from elgm import IID, CoxPH, Linear, Model, exp
from elgm.engine.hessian import running_sums
from elgm.inference.laplace.approximation import Laplace
from elgm.model.compilation import compile_problem
from elgm.model.model import bind

N_GROUPS = 2000
# Rows in a group, the frailty's sd, and whether a group's times all but coincide.
CASES = [(2, 0.7, False), (1, 1.0, False), (20, 0.5, False), (2, 2.0, False), (20, 3.0, False), (5, 2.0, True)]


def simulate(size, sd, together):
    rng, group = np.random.default_rng(0), np.arange(size * N_GROUPS) % N_GROUPS
    X = pd.DataFrame(rng.normal(size=(len(group), 3)), columns=list("abc")).assign(group=group)
    times = rng.exponential(np.exp(-0.5 * (X["a"] - X["b"]) - rng.normal(0, sd, N_GROUPS)[group]))
    times = times[group] * (1 + 1e-3 * rng.uniform(size=len(group))) if together else times
    censoring = rng.exponential(3, len(group))
    return X.assign(event=times < censoring), np.minimum(times, censoring)


def approximate(binding, sd, most_exact):
    with mock.patch.object(running_sums, "MOST_EXACT", most_exact):
        laplace = Laplace(problem := compile_problem(binding, "scipy"))
    point = laplace.evaluate(np.log([sd]), problem.latent_start, "a benchmark")
    return point.log_density, np.sqrt(problem.latent_variance(point.factor.selected_inverse()))


def compare(size, sd, together):
    binding = bind(Model(CoxPH(exp(Linear(list("abc")) + IID("group")), event="event")), *simulate(size, sd, together))
    (near, near_sds), (exact, sds) = (approximate(binding, sd, most) for most in (0, N_GROUPS))
    errors = {"log Laplace": f"{abs(near - exact):.0e}", "worst sd, relative": f"{abs(near_sds / sds - 1).max():.0e}"}
    return {"rows in a group": size, "frailty sd": sd, "times coincide": together} | errors


if __name__ == "__main__":
    print(pd.DataFrame([compare(*case) for case in CASES]).to_string(index=False))

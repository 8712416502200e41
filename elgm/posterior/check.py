"""A mixture's errors against the exact density, by name and in words."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from elgm.engine.evaluation.program import Program
from elgm.expressions import Placed
from elgm.inference.checking.errors import MEAN, SD, SKEW, Errors
from elgm.inference.checking.rounds import LIMITS, failures
from elgm.model.binding import Binding
from elgm.model.evaluation import Evaluator

# A fault in a few rows of a long table also shows in their latent values, which are all tested.
_MOST_FITTED_ROWS = 2000
_NAMED = 4
_BLIND = 0.3  # A standard error, in sds.
# Of a mean, a log sd and a latent value's skewness: about half of what would move a 95% limit by 0.4 sds.
_SLIGHT = np.array([0.08, 0.06, 0.25])


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """How far a fit is from the exact posterior, as `fit.check()` returns it. It is true if the fit passed.

    Attributes
    ----------
    passed : bool
        False if a mean is found to be off by about 0.25 posterior sds or more, or an sd by about 25%.
    verdict : str
        How far off the fit is, in which parameters, and what to use instead.
    errors : DataFrame
        A row for each latent value, fitted mean and unconstrained hyperparameter, worst first. It has the `kind`;
        `mean_error`, the fit's mean less the true one, in sds; `sd_error`, the log of the fit's sd over the true one;
        their standard errors, `mean_se` and `sd_se`; and whether it `failed`. Sizes stop at 10 sds and a factor of 10.
    is_clear : bool
        Whether it passed with room to spare, and with no sign of skewed tails. `Auto` asks for this.
    n_draws : int
        Of the exact chains.
    """

    passed: bool
    verdict: str
    errors: pd.DataFrame = field(default_factory=pd.DataFrame)
    is_clear: bool = True
    n_draws: int = 0

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.verdict


def fitted_means(binding: Binding) -> tuple[Program, list[str]]:
    """Each likelihood's, in all its rows or in some spread evenly over them, and their names."""
    structure, rows, names = binding.structure, {}, []
    means = {name: Placed(structure.means[name], structure.likelihoods[name].table) for name in binding.responses}
    for name, mean in means.items():
        index = binding.tables[mean.table].frame.index
        rows[name] = np.linspace(0, len(index) - 1, min(len(index), _MOST_FITTED_ROWS)).astype(np.int64)
        names += [f"the fitted mean of {name} in row {label!r}" for label in index[rows[name]].tolist()]
    evaluator = Evaluator(
        binding,
        binding.tables,
        list(means.values()),
        lambda tracer: {name: tracer.rows(mean, f"the mean of {name!r}")[rows[name]] for name, mean in means.items()},
    )
    return evaluator.program, names


def describe(errors: Errors, latent: list[str], fitted: list[str], hyper: list[str]) -> Check:
    failed, size, noise = failures(errors), errors.size, errors.noise
    kind = np.repeat(["latent", "fitted", "hyper"], [len(latent), len(fitted), len(hyper)])
    columns = {"mean_error": size[MEAN], "mean_se": noise[MEAN], "sd_error": size[SD], "sd_se": noise[SD]}
    table = pd.DataFrame(
        {"kind": kind, **columns, "failed": failed.any(axis=0)}, pd.Index(latent + fitted + hyper, name="name")
    )
    severity = ((abs(size[:2]) - 2 * noise[:2]) / LIMITS[:, None]).max(axis=0)
    table = table.iloc[np.lexsort([-severity, ~failed.any(axis=0)])]
    slight = errors.exceed(_SLIGHT, 0.2)
    slight[SKEW] &= kind == "latent"
    is_clear = not slight.any() and bool((abs(size[:2]) + 2 * noise[:2] < LIMITS[:, None]).all())
    return Check(
        not failed.any(),
        _failure(table) if failed.any() else _pass(table),
        table,
        is_clear,
        errors.n_draws,
    )


def _failure(table: pd.DataFrame) -> str:
    failed = table[table["failed"]]
    # The worst of each kind says more than the worst few would, which are often alike.
    shown = failed.iloc[np.argsort(failed.groupby("kind").cumcount().to_numpy(), kind="stable")[:_NAMED]]
    rest = f", and {len(failed) - len(shown)} more are off too" if len(failed) > len(shown) else ""
    return (
        "The fit failed its check against the exact density, as the Laplace approximation is poor here: "
        f"{'; '.join(_in_words(name, row) for name, row in shown.iterrows())}{rest}. Use Auto or NUTS."
    )


def _in_words(name: str, row: pd.Series) -> str:
    mean, sd = row["mean_error"], row["sd_error"]
    if row["kind"] == "hyper" and abs(mean) < 4 * row["mean_se"] and abs(sd) < LIMITS[SD]:
        return f"{name} may be off by as much as {abs(mean) + 2 * row['mean_se']:.1f} posterior sds"
    if (abs(mean) - 2 * row["mean_se"]) / LIMITS[MEAN] > (abs(sd) - 2 * row["sd_se"]) / LIMITS[SD]:
        amount = f"about {abs(mean):.2g}" if row["mean_se"] else f"over {abs(mean):.2g}"
        return f"{name} is {amount} posterior sds too {'high' if mean > 0 else 'low'}"
    amount = f"about {np.exp(abs(sd)):.2g}" if row["sd_se"] else f"over {np.exp(abs(sd)):.2g}"
    return f"the sd of {name} is {amount} times too {'large' if sd > 0 else 'small'}"


def _pass(table: pd.DataFrame) -> str:
    mean, sd = (table[f"{key}_se"] for key in ("mean", "sd"))
    return (
        "The fit passed its check against the exact density: no mean was found to be off by 0.25 posterior sds, and no "
        f"sd by 25%. The check's own standard errors are typically {mean.median():.2f} sds and {sd.median():.0%}, and "
        f"at most {mean.max():.2f} sds, for {mean.idxmax()}."
    )


def blind_spots(check: Check) -> list[str]:
    """A warning, if a check that passed was too noisy to rule out a serious error in a hyperparameter."""
    if check.errors.empty:
        return []
    hyper = check.errors[check.errors["kind"] == "hyper"]
    bound = (hyper["mean_error"].abs() + 2 * hyper["mean_se"])[hyper["mean_se"] > _BLIND]
    if bound.empty:
        return []
    return [
        f"The check against the exact density could not settle {bound.idxmax()}, which may be off by as much as "
        f"{bound.max():.1f} posterior sds. If it matters, use NUTS."
    ]

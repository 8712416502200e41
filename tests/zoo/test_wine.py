"""The wine ratings beyond their Laplace reference: the exact likelihood, and the fit that a user would write."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from elgm import IID, EmpiricalBayes, Flat, Formula, Model, Ordinal
from tests.zoo.scoring import r_name, reference, table


def test_the_likelihood_with_each_judge_integrated_out_is_that_of_quadrature():
    data, expected = table("wine"), reference("wine")["quadrature"]
    judge = IID("judge", sigma=expected["hyperparameters"]["sd_judge"])
    model = Model(
        Ordinal(Formula("temperature + contact", Flat()) + judge, expected["thresholds"], classes=range(1, 6))
    )
    grid, total = np.linspace(-8, 8, 161), 0.0
    fixed = dict(zip(["temperature[T.warm]", "contact[T.yes]"], expected["fixed"].values(), strict=True))
    for name, rows in data.groupby("judge"):
        points = pd.DataFrame({f"judge[{name}]": grid, **fixed})
        total += special.logsumexp(model.log_density(rows, rows["rating"], points), b=grid[1] - grid[0])
    assert total == pytest.approx(expected["log_likelihood"], abs=1e-5)


def test_latent_thresholds_agree_with_maximum_likelihood():
    """They differ as a mean does from a mode: by a fraction of a standard deviation."""
    data, expected = table("wine"), reference("wine")["quadrature"]
    eta = Formula("temperature + contact") + IID("judge", sigma=expected["hyperparameters"]["sd_judge"])
    summary = EmpiricalBayes(Model(Ordinal(eta)), random_state=0).fit(data, data["rating"]).summary().rename(r_name)
    best = expected["fixed"] | {f"ordinal.thresholds[{j}|{j + 1}]": x for j, x in enumerate(expected["thresholds"], 1)}
    found = summary.loc[list(best)]
    assert (abs(found["mean"] - pd.Series(best)) < 0.2 * found["sd"]).all()

"""Each model of the zoo matches its independent reference."""

import pytest

from tests.zoo import builders, scoring

QUICK = {name: build for name, build in builders().items() if not hasattr(build, "slow")}


@pytest.mark.parametrize("name", QUICK)
def test_a_model_matches_its_reference(name):
    case = QUICK[name]()
    fit = scoring.estimator(name, case).fit(case.X, case.y)
    errors = scoring.errors(name, case, fit)
    assert fit.converged_, fit.verdict_
    assert (errors <= 1).all(), errors[~(errors <= 1)]

"""Every exported effect and likelihood is whole. Each is tested on the example in its docstring, and needs no listing.

The example must leave a small `model` that uses the class and has proper priors, its data `X`, and `y` unless the
model names its responses.
"""

import doctest
import functools
import inspect
import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import elgm
from elgm import diagnostics
from elgm.diagnostics.model import parameter_draws
from elgm.effects.base import Effect, Latent
from elgm.engine.evaluation.many import run_many
from elgm.model.model import bind
from elgm.model.prior_draws import draw_prior
from elgm.model.tracing import Tracer
from tests.elgm.model_oracle import check_against_autograd
from tests.elgm.test_storage import reload

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
EXPORTED = {name: kind for name in elgm.__all__ if inspect.isclass(kind := getattr(elgm, name))}
BLOCKS = [name for name, kind in EXPORTED.items() if issubclass(kind, Latent | elgm.Likelihood)]
BLOCKS = [name for name in BLOCKS if name not in ("Effect", "Likelihood")]
every_block = pytest.mark.parametrize("name", BLOCKS)


@functools.cache
def example(name):
    kind, names = EXPORTED[name], dict(vars(inspect.getmodule(EXPORTED[name])))
    for step in doctest.DocTestParser().get_examples(kind.__doc__):
        exec(step.source, names)
    assert {"model", "X"} <= set(names), f"The example in {name}'s docstring must leave `model`, `X` and `y`."
    model, X, y = names["model"], names["X"], names.get("y")
    label, block = next(item for item in model._structure().blocks.items() if type(item[1]) is kind)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = elgm.EmpiricalBayes(model, random_state=0).fit(X, y)
    return SimpleNamespace(model=model, X=X, y=y, label=label, block=block, fit=fit)


def test_the_blocks_are_found():
    assert {"IID", "Formula", "Poisson"} < set(BLOCKS)


@every_block
def test_derivatives_equal_autograds(name):
    case = example(name)
    check_against_autograd(bind(case.model, case.X, case.y))


@every_block
def test_every_estimator_finds_the_same_posterior(name):
    """Loosely, as the examples have few rows. A wrong map or density would be off by more."""
    case = example(name)
    sampler = elgm.NUTS(case.model, 400, n_chains=2, n_warmup=150, target_ess=40, target_rhat=1.1, random_state=0)
    exact = sampler.fit(case.X, case.y).summary(scale="unconstrained")
    for estimator in (
        elgm.AGHQ(case.model, k=2, random_state=0),
        elgm.PCAAGHQ(case.model, n_components=1, random_state=0),
        elgm.LaplaceImportance(case.model, n_nodes=64, random_state=0),
    ):
        draws = estimator.fit(case.X, case.y).sample(200, scale="unconstrained")
        assert (abs(draws.mean() - exact["mean"]) < exact["sd"]).all(), estimator


@every_block
def test_a_rows_prediction_does_not_depend_on_the_others(name):
    fit = example(name).fit
    if isinstance(fit.X_fit_, pd.DataFrame):
        everywhere, some = fit.predict(n_draws=200), fit.predict(fit.X_fit_.iloc[[3, 1], ::-1], n_draws=200)
        np.testing.assert_allclose(some, everywhere[[3, 1]], rtol=1e-9)
    mean, sd, lower, upper = fit.predict(fit.X_fit_, return_std=True, interval=0.9, n_draws=200)
    assert np.isfinite(mean).all() and (sd >= 0).all() and (lower <= upper).all()


@every_block
def test_prior_draws_follow_the_prior_density(name):
    """Under any smooth density in d dimensions, the log's slope along x has the mean -d."""
    posterior = example(name).fit.posterior_
    tracer, size = Tracer(posterior.binding, posterior.binding.tables), posterior.problem.n_latent
    prior = tracer.compile(tracer.total([tracer.latent_log_prior(block) for block in posterior.binding.layouts]))
    draws = parameter_draws(posterior, 100, 0, prior=True)
    stretch = 1e-5 * (np.arange(draws.shape[1]) < size)
    slopes = (run_many(prior, draws * (1 + stretch)) - run_many(prior, draws * (1 - stretch))) / 2e-5
    assert abs(slopes.mean() + size) < 4 * slopes.std() / 10 + 1e-9


@pytest.mark.parametrize("name", [name for name in BLOCKS if issubclass(EXPORTED[name], Effect)])
def test_a_new_replicate_is_a_draw_from_the_prior(name):
    """Its draws come from the effect's own formulas, and `sample_prior`'s from its density."""
    case = example(name)
    model = clone(case.model).set_params(**{f"{case.label}__replicate": "copy"})
    old, held = case.fit.X_fit_.assign(copy="old"), case.fit.hyperparameters_
    fit = elgm.EmpiricalBayes(model, random_state=0).fit(old, case.y)
    binding = fit.posterior_.binding
    draws = binding.parameters.to_frame(draw_prior(binding, 1500, held, np.random.default_rng(0)), "natural")
    first, second = (fit.evaluate(draws, case.label, table) for table in (old, old.assign(copy="new")))
    expected, sd = np.cov(first.T), first.std(axis=0)
    assert abs((np.cov(second.T) - expected) / np.outer(sd, sd)).max() < 0.22  # 4 standard errors.


@every_block
def test_predictive_checks_and_arviz(name):
    fit = example(name).fit
    data = diagnostics.to_arviz(fit, n_draws=20)
    assert sum(variable.size for variable in data.posterior.data_vars.values()) == fit.sample(20).size
    if "log_likelihood" in data:
        assert diagnostics.pit(fit, n_draws=100)["pit"].between(0, 1).all()


@every_block
def test_saving_and_pickling(name, tmp_path):
    fit = example(name).fit
    for copy in (reload(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        assert str(copy.model) == str(fit.model)
        np.testing.assert_array_equal(copy.predict(fit.X_fit_, n_draws=20), fit.predict(fit.X_fit_, n_draws=20))


@every_block
def test_every_argument_is_a_nested_parameter(name):
    case = example(name)
    copy, prefix = clone(case.fit), f"model__{case.label}__"
    assert {prefix + key for key in inspect.signature(type(case.block)).parameters} <= set(copy.get_params())
    before = bind(case.model, case.X, case.y)
    for key in [key for key in case.block.domains if any(slot.startswith(key) for slot in before.slots[case.label])]:
        flat = bind(copy.set_params(**{prefix + key: elgm.Flat()}).model, case.X, case.y)
        own = [hyper for slot, hyper in flat.slots[case.label].items() if slot.startswith(key)]
        assert all(isinstance(flat.hypers[hyper].prior, elgm.Flat) for hyper in own)
    assert str(case.model) == str(case.fit.model)

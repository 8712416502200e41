"""Fast inference for extended latent Gaussian models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from elgm.effects.base import IID, Effect
    from elgm.effects.fixed import Intercept, Linear
    from elgm.effects.spatial import BYM2, ICAR
    from elgm.effects.temporal import AR1, RW1, RW2
    from elgm.errors import FitError
    from elgm.estimators.base import Estimator
    from elgm.estimators.importance import LaplaceImportance
    from elgm.estimators.nuts import NUTS
    from elgm.estimators.quadrature import AGHQ, PCAAGHQ, EmpiricalBayes
    from elgm.expressions import Column, Expression, apply, exp, expit, log, softmax
    from elgm.graph import Graph
    from elgm.hyperparameters import Hyperparameter
    from elgm.likelihoods.base import Likelihood
    from elgm.likelihoods.binomial import Binomial, NestedBinomial, NormalApproxBinomialSum, XBin
    from elgm.likelihoods.counts import NegativeBinomial, Poisson
    from elgm.likelihoods.gaussian import Gaussian
    from elgm.model.model import Model
    from elgm.priors import Beta, Flat, HalfNormal, Normal, PCCorrelation, PCMixing, PCSigma, Prior, Unconstrained
    from elgm.storage.fits import load, save

__version__ = "0.1.0"

# Names load on first use, so that a worker process imports the engine and not pandas or scikit-learn.
_MODULES = {
    "Effect": "effects.base",
    "IID": "effects.base",
    "Intercept": "effects.fixed",
    "Linear": "effects.fixed",
    "BYM2": "effects.spatial",
    "ICAR": "effects.spatial",
    "AR1": "effects.temporal",
    "RW1": "effects.temporal",
    "RW2": "effects.temporal",
    "FitError": "errors",
    "Estimator": "estimators.base",
    "LaplaceImportance": "estimators.importance",
    "NUTS": "estimators.nuts",
    "AGHQ": "estimators.quadrature",
    "EmpiricalBayes": "estimators.quadrature",
    "PCAAGHQ": "estimators.quadrature",
    "Column": "expressions",
    "Expression": "expressions",
    "apply": "expressions",
    "exp": "expressions",
    "expit": "expressions",
    "log": "expressions",
    "softmax": "expressions",
    "Graph": "graph",
    "Hyperparameter": "hyperparameters",
    "Likelihood": "likelihoods.base",
    "Binomial": "likelihoods.binomial",
    "NestedBinomial": "likelihoods.binomial",
    "NormalApproxBinomialSum": "likelihoods.binomial",
    "XBin": "likelihoods.binomial",
    "NegativeBinomial": "likelihoods.counts",
    "Poisson": "likelihoods.counts",
    "Gaussian": "likelihoods.gaussian",
    "Model": "model.model",
    "Beta": "priors",
    "Flat": "priors",
    "HalfNormal": "priors",
    "Normal": "priors",
    "PCCorrelation": "priors",
    "PCMixing": "priors",
    "PCSigma": "priors",
    "Prior": "priors",
    "Unconstrained": "priors",
    "load": "storage.fits",
    "save": "storage.fits",
}

__all__ = [
    "AGHQ",
    "AR1",
    "BYM2",
    "Beta",
    "Binomial",
    "Column",
    "Effect",
    "EmpiricalBayes",
    "Estimator",
    "Expression",
    "FitError",
    "Flat",
    "Gaussian",
    "Graph",
    "HalfNormal",
    "Hyperparameter",
    "ICAR",
    "IID",
    "Intercept",
    "LaplaceImportance",
    "Likelihood",
    "Linear",
    "Model",
    "NUTS",
    "NegativeBinomial",
    "NestedBinomial",
    "Normal",
    "NormalApproxBinomialSum",
    "PCAAGHQ",
    "PCCorrelation",
    "PCMixing",
    "PCSigma",
    "Poisson",
    "Prior",
    "RW1",
    "RW2",
    "Unconstrained",
    "XBin",
    "apply",
    "exp",
    "expit",
    "load",
    "log",
    "save",
    "softmax",
]


def __getattr__(name: str) -> Any:
    if name in ("diagnostics", "marginals", "plots"):
        return import_module(f"elgm.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'elgm' has no attribute {name!r}")
    return getattr(import_module(f"elgm.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)

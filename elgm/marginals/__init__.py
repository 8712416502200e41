"""The posterior of one parameter at a time, from any fitted estimator."""

from elgm.marginals.hyper import hyperparameter_marginals
from elgm.marginals.latent import latent_marginals
from elgm.marginals.marginal import Marginal

__all__ = ["Marginal", "hyperparameter_marginals", "latent_marginals"]

"""How the data's hold on each component changes with the priors of the later ones.

Where data fix only a sum a + b, they pin a when b's scale is small, and free it when that is large. The form in
`Slack` is exact for one such partner. With more, it matches the first derivatives and one of the second.
"""

import numpy as np
from scipy import linalg

from elgm.engine.arrays import Floats, Ints, as_index
from elgm.inference.mcmc.density import Slack, Transport

# Log precisions whose difference has a smaller standard deviation than this move together.
_ALIKE = 0.25
# Short of 1, so that the data's weight stays positive and bounded.
_MOST_ELASTICITY = 0.999


def no_slack(size: int) -> Slack:
    return Slack(np.zeros(size), np.zeros((0, size)), np.zeros(0), as_index(np.zeros(0)))


def fit_slack(transport: Transport, coupling: Floats, prior: Floats, log_priors: Floats) -> Slack:
    """`prior` has the reference precisions, and `log_priors` rows of plausible ones, in the transport's order."""
    leaders, membership = _groups(log_priors)
    varying, identity = prior * membership.any(axis=1), np.eye(len(prior))
    # Column i is how every component follows a move of component i.
    moves = linalg.solve_triangular(coupling, identity, lower=True, unit_diagonal=True)
    absorbed = moves - identity
    by_group = (absorbed.T**2 * varying) @ membership
    total = np.maximum(by_group.sum(axis=1), 1e-300)
    overlap = np.tril((moves.T * varying) @ absorbed, -1)
    saturation = (overlap**2 / transport.reference[:, None]).sum(axis=0) / total
    overall = np.minimum(total / np.maximum(transport.data_precision, total), _MOST_ELASTICITY)
    inner = np.clip(1 - saturation, np.maximum(overall, 1e-6), _MOST_ELASTICITY)
    elasticity = np.ascontiguousarray(by_group.T / total * inner)
    return Slack(overall / inner, elasticity, prior[leaders], transport.component[leaders])


def _groups(log_priors: Floats) -> tuple[Ints, Floats]:
    """A leader for each group of varying components, and a matrix with a 1 where a component is in a group."""
    free, leaders, members = log_priors.std(axis=0) > 1e-6, [], []
    while free.any():
        leaders.append(int(free.argmax()))
        members.append(free & ((log_priors - log_priors[:, leaders[-1:]]).std(axis=0) < _ALIKE))
        free &= ~members[-1]
    return np.array(leaders, dtype=np.int64), np.array(members, dtype=float).reshape(-1, len(free)).T

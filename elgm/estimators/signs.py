"""Signs of a poor Laplace approximation that cost nothing, as the mean correction has already found them."""

import numpy as np

from elgm.inference.laplace.correction import Moments
from elgm.posterior.base import Mode

# The error in a block's scale, in sds, grows as the root of its size times its mean squared correction. In trials on
# binary and Poisson clusters it was over half an sd wherever that product passed this.
_SKEWED_BLOCK = 0.2
_FEWEST_VALUES = 20


def limited_corrections(mode: Mode, moments: list[Moments]) -> tuple[int, list[str]]:
    limited = sorted({int(element) for node in moments for element in node.limited})
    names = ", ".join(mode.problem.latent_names[i] for i in limited[:5]) + ", ..." * (len(limited) > 5)
    note = (
        f"The mean correction was too large to trust, and was limited to one standard deviation, for {names} "
        f"({len(limited)} in all). Their posteriors are far from Gaussian, as for a group with no events. "
        "Use a tighter prior, Auto or NUTS."
    )
    return len(limited), [note] if limited else []


def skewed_blocks(mode: Mode, latent_mode: np.ndarray, moments: Moments) -> list[str]:
    """Many values that each rest on little data bias the scale that they share."""
    squares, binding, names = (moments.mean - latent_mode) ** 2 / moments.variance, mode.binding, []
    for name, place in binding.slices.items():
        size, is_scaled = place.stop - place.start, any(binding.hypers[h].is_free for h in binding.slots[name].values())
        if is_scaled and size >= _FEWEST_VALUES and np.sqrt(size) * squares[place].mean() > _SKEWED_BLOCK:
            names.append(name)
    note = (
        f"Many values of {', '.join(names)} rest on little data and are skewed, so the Laplace approximation may be "
        "biased, above all in their scale. LaplaceImportance or check() measures that, and Auto mends it."
    )
    return [note] if names else []

"""The Naomi models, assembled from elgm's blocks."""

from naomi.model.full import FullModel
from naomi.model.simplified import SimplifiedModel

__all__ = ["FullModel", "SimplifiedModel"]

"""What a method tells its estimator."""

from dataclasses import dataclass, field

from elgm.engine.arrays import Floats
from elgm.posterior.check import Check


@dataclass
class Findings:
    """What a method reports beside its posterior. `faults` deny convergence; `notes` and `doubts` only warn."""

    diagnostics: dict[str, object] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # Errors that the check may have missed.
    verdict: str | None = None  # If there is no fault, and the search for the mode is not all there is to say.
    results: dict[str, object] = field(default_factory=dict)  # Further attributes of the estimator.
    higher: Floats | None = None  # Hyperparameters at which the density is higher than at the mode.
    check: Check | None = None

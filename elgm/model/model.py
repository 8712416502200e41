"""The model: likelihoods, and the expressions to report."""

import copy
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.many import run_many
from elgm.expressions import Placed, Term
from elgm.hyperparameters import Block, Hyperparameter
from elgm.likelihoods.base import Likelihood
from elgm.likelihoods.ordinal import Ordinal
from elgm.model.binding import Binding
from elgm.model.compilation import compile_log_joint
from elgm.model.description import describe
from elgm.model.evaluation import Evaluator
from elgm.model.prior_draws import draw_prior
from elgm.model.responses import settle
from elgm.model.structure import Structure
from elgm.tables import EDITION, Data, Response, Tables
from elgm.validation import Seed, as_seed, check_count


class Model:
    """One or more likelihoods. It holds no data, so any estimator can fit it to any `X` with its columns.

    Parameters
    ----------
    *likelihoods : Likelihood
    outputs : dict, optional
        Expressions to name for `predict` and `evaluate`. Each likelihood's mean and each effect have names already.
    hyperparameters : list of Hyperparameter, optional
        Those to put first, in this order. One that nothing uses follows its prior.

    Examples
    --------
    >>> from elgm import IID, Intercept, Poisson, exp
    >>> print(Model(Poisson(exp(Intercept() + IID("site", sigma=0.5)))))
    y ~ Poisson(exp(intercept + site))
    intercept ~ Intercept()
    site ~ IID(column='site', sigma=0.5)
    """

    def __init__(
        self,
        *likelihoods: Likelihood | Sequence[Likelihood],
        outputs: Mapping[str, Term | Placed] | None = None,
        hyperparameters: Sequence[Hyperparameter] = (),
    ) -> None:
        self.likelihoods: list[Likelihood] = [
            one for given in likelihoods for one in (given if isinstance(given, Sequence) else [given])
        ]
        self.outputs = dict(outputs or {})
        self.hyperparameters = list(hyperparameters)

    def specify(self, X: Data) -> "Model":
        """The model to fit to `X`. A subclass overrides this where its blocks depend on the data."""
        return self

    def log_density(self, X: Data, y: Response, parameters: pd.DataFrame | pd.Series) -> Floats:
        """The log joint density of the data and each row of parameters, as a density on the unconstrained scale."""
        binding = bind(self, X, y)
        return run_many(compile_log_joint(binding), binding.parameters.from_frame(parameters))[:, 0]

    def evaluate(self, X: Data, parameters: pd.DataFrame | pd.Series, name: str | None = None) -> Floats:
        """A named expression, with a row for each row of parameters and a column for each row of its table."""
        binding = bind(self, X, observed=False)
        evaluator = Evaluator.of_expression(binding, binding.tables, name)
        return evaluator(binding.parameters.from_frame(parameters), np.random.default_rng(0))["value"]

    def sample_prior(
        self,
        X: Data,
        n_draws: int = 1000,
        *,
        hyperparameters: Mapping[str, float] | None = None,
        scale: str = "natural",
        random_state: Seed = None,
    ) -> pd.DataFrame:
        """Draw all parameters from the prior, holding the given hyperparameters at those natural values.

        A seed gives other draws, from the same distribution, with CHOLMOD than without it.
        """
        binding, rng = bind(self, X, observed=False), np.random.default_rng(as_seed(random_state))
        if any(isinstance(one, Ordinal) and one.classes is None for one in binding.structure.likelihoods.values()):
            warnings.warn("The draws have no thresholds, as Ordinal was given no `classes=` to count.", stacklevel=2)
        held = {} if hyperparameters is None else hyperparameters
        draws = draw_prior(binding, check_count("n_draws", n_draws), held, rng)
        return binding.parameters.to_frame(draws, scale)

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """The blocks' parameters, as `<block's name>__<parameter>`."""
        parts = self._parts() if deep else {}
        return {f"{name}__{key}": value for name, part in parts.items() for key, value in part.get_params().items()}

    def set_params(self, **params: object) -> "Model":
        """Set the blocks' parameters, as in `set_params(herd__sigma=0.5)` or `set_params(herd__sigma__scale=1)`."""
        parts = self._parts()
        for key, value in sorted(params.items()):
            owners = [name for name in parts if key.startswith(f"{name}__")]
            if not owners:
                raise ValueError(f"Invalid parameter {key!r}: it must start with one of {list(parts)}, and then '__'.")
            name = max(owners, key=len)
            own = key.removeprefix(f"{name}__")
            argument, nested, _ = own.partition("__")
            if nested and not hasattr(getattr(parts[name], argument, self), "set_params"):
                raise ValueError(
                    f"Cannot set {key!r}, as {name}__{argument} is {getattr(parts[name], argument)!r}. "
                    f"Set {name}__{argument} to a whole prior, or state one in the model."
                )
            parts[name].set_params(**{own: value})
        return self

    def __sklearn_clone__(self) -> "Model":
        # Cloning block by block would split an effect that two expressions share.
        try:
            return copy.deepcopy(self)
        except RecursionError:
            raise ValueError(
                "The model nests hundreds of functions or products, one inside the next. Write a long product as "
                "exp(sum(log(...))), as sums may have any length."
            ) from None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(type(one).__name__ + '(...)' for one in self.likelihoods)})"

    def __str__(self) -> str:
        return describe(self._structure()) if self.likelihoods else repr(self)

    def _structure(self) -> Structure:
        return Structure(self.likelihoods, self.outputs, self.hyperparameters)

    def _parts(self) -> dict[str, Block | Hyperparameter]:
        structure = self._structure()
        return {hyper.name: hyper for hyper in structure.named_hyperparameters} | structure.blocks


def bind(model: Model, X: Data, y: Response = None, observed: bool = True, edition: int = EDITION) -> Binding:
    tables = Tables(X, edition)
    # A copy, so that changing the model later changes no fit.
    specified = model.specify(tables.data)
    own = model.__sklearn_clone__() if specified is model else specified
    structure = own._structure()
    if (settled := settle(structure, tables, y, observed)) != own.likelihoods:
        structure = Structure(settled, own.outputs, own.hyperparameters)
    return Binding(structure, tables, y, observed)

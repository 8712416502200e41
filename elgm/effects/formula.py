"""Fixed effects from a formula."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from elgm.covariates import Design, coefficient_units
from elgm.effects.fixed import Coefficients, Fixed
from elgm.effects.layout import Layout
from elgm.priors import Prior
from elgm.tables import Table
from elgm.validation import brief

if TYPE_CHECKING:
    from elgm.formulas import Terms


@dataclass(frozen=True, eq=False, kw_only=True)
class _Terms(Coefficients):
    terms: "Terms"
    known: dict[Table, Design]  # The training table's, which every later tape reads again.


class Formula(Fixed):
    """Fixed effects in the notation of R and formulaic: categories, interactions and transforms.

    There is an intercept unless the text starts with `0 +`. Text and categoricals get a coefficient for each level but
    the first, and `C(year)` makes categories of numbers. Levels and transforms are remembered for prediction.

    Parameters
    ----------
    text : str
        The right-hand side, such as `"arm * dose + log(weight) + poly(age, 2)"`. It is never run as code: beside
        columns and arithmetic it may hold `C`, `I`, `center`, `scale`, `poly`, `bs`, `ns`, `cr`, `cc` and common
        pointwise functions. Put a column's name in backticks if it has spaces.
    prior : Prior, optional
        Of every coefficient. The default is that of `Linear`.
    intercept : bool, default True
        False leaves out the intercept but, unlike `0 +`, still leaves out each category's first level. That is for a
        predictor whose intercept comes from elsewhere.
    name : str, optional
        If given, coefficients are named `name[term]`.

    Examples
    --------
    >>> from elgm import Gaussian, Model
    >>> X = {"dose": [1, 2, 4, 8, 1, 2, 4, 8], "arm": ["a", "a", "a", "a", "b", "b", "b", "b"]}
    >>> y = [1.1, 1.9, 3.2, 3.9, 2.2, 2.8, 4.1, 5.2]
    >>> model = Model(Gaussian(Formula("arm * log(dose)")))
    >>> list(model.sample_prior(X, 1))
    ['intercept', 'arm[T.b]', 'log(dose)', 'arm[T.b]:log(dose)', 'gaussian.sigma']
    """

    def __init__(
        self, text: str, prior: Prior | None = None, *, intercept: bool = True, name: str | None = None
    ) -> None:
        self.text = text
        self.prior = prior
        self.intercept = intercept
        self.name = name

    def _lay_out(self, tables: list[Table], unit: float) -> Layout:
        from elgm.formulas import Terms  # It imports formulaic, which other models need not wait for.

        if not isinstance(self.text, str):
            raise ValueError(f"Formula takes text, as in Formula('dose + arm'), not {brief(self.text)}.")
        terms = Terms.parse(self.text, bool(self.intercept))
        matrix, names = terms.matrix(tables)
        if not names and self.intercept:
            raise ValueError(f"The formula {self.text!r} has no coefficient. Leave it out of the model.")
        units = coefficient_units([matrix]) if self.prior is None and names else 1.0
        known = {tables[0]: matrix} if len(tables) == 1 else {}
        return _Terms(pd.Index(names), unit=unit, units=units, terms=terms, known=known)

    def _element_names(self, name: str, layout: Layout) -> list[str]:
        return [label if name == self._default_name() else f"{name}[{label}]" for label in layout.levels]

    def _design(self, layout: Layout, table: Table) -> Design:
        assert isinstance(layout, _Terms)
        if not len(table):
            return np.zeros((0, layout.size))
        return layout.known[table] if table in layout.known else layout.terms.matrix([table])[0]

"""Preparation as the first step of a scikit-learn pipeline."""

from collections.abc import Sequence

import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags

from naomi.inputs.case import OPTIONAL_ROLES, ROLES
from naomi.inputs.options import parse_options
from naomi.inputs.problems import InputError, Problems
from naomi.inputs.reading import Inputs
from naomi.prepare.assembly import Assembly


class Prepare(TransformerMixin, BaseEstimator):
    """Turn the inputs into the tables of strata and observations that the model reads.

    Parameters
    ----------
    area_scope : str or list of str, optional
        The areas to model. The default is the whole map.
    area_level : int, optional
        The level of the districts. The default is the finest.
    calendar_quarter : str
        The quarter to estimate, such as ``"CY2016Q1"``.
    survey_prevalence : str or list of str
        The surveys whose prevalence rows are used.
    survey_art_coverage, survey_recently_infected : str or list of str, optional
        The surveys whose rows on ART coverage, and on recent infection, are used.
    anc_year : int, optional
        The year of the antenatal data. The default is the quarter's year.
    artattend : bool, default=True
        Whether people may take ART in a neighbouring district.
    artattend_log_gamma_offset : float, default=-4
        The prior log odds of attending a given neighbour and not the home district.
    spectrum_population_calibration : {"national", "subnational", "none"}, default="national"
        Scale the population to Spectrum's, over all regions together or in each.
    use_survey_aggregate : bool, default=False
        Use survey rows of any area, sex and ages, and not only those of a single stratum. They must not overlap.
    use_kish : bool, default=True
        Take sample sizes from ``n_eff_kish``, or else from ``n_observations``.
    deff : float, default=1
        A design effect, which divides the sample sizes.
    use_adjusted_art : bool, default=False
        Fit ``art_current_adjusted`` or, where it is blank, ``art_current`` times ``art_adjustment_factor``.
    """

    def __init__(
        self,
        *,
        area_scope: str | Sequence[str] | None = None,
        area_level: int | None = None,
        calendar_quarter: str | None = None,
        survey_prevalence: str | Sequence[str] | None = None,
        survey_art_coverage: str | Sequence[str] | None = None,
        survey_recently_infected: str | Sequence[str] | None = None,
        anc_year: int | None = None,
        artattend: bool = True,
        artattend_log_gamma_offset: float = -4.0,
        spectrum_population_calibration: str = "national",
        use_survey_aggregate: bool = False,
        use_kish: bool = True,
        deff: float = 1.0,
        use_adjusted_art: bool = False,
    ) -> None:
        self.area_scope = area_scope
        self.area_level = area_level
        self.calendar_quarter = calendar_quarter
        self.survey_prevalence = survey_prevalence
        self.survey_art_coverage = survey_art_coverage
        self.survey_recently_infected = survey_recently_infected
        self.anc_year = anc_year
        self.artattend = artattend
        self.artattend_log_gamma_offset = artattend_log_gamma_offset
        self.spectrum_population_calibration = spectrum_population_calibration
        self.use_survey_aggregate = use_survey_aggregate
        self.use_kish = use_kish
        self.deff = deff
        self.use_adjusted_art = use_adjusted_art

    def fit(self, X: Inputs, y: None = None) -> "Prepare":
        """Do nothing: preparation learns nothing from one set of inputs to apply to another."""
        return self

    def transform(self, X: Inputs) -> dict[str, pd.DataFrame]:
        """Prepare the inputs.

        Parameters
        ----------
        X : Inputs
            From `read_inputs`.

        Returns
        -------
        dict of DataFrame
            The model's tables. ``row_usage``, ``effects`` and ``warnings`` tell what was done.

        Raises
        ------
        InputError
            With every way in which the options and the inputs do not go together.
        """
        if not isinstance(X, Inputs):
            raise InputError(f"Prepare takes the result of naomi.read_inputs, not a {type(X).__name__}.")
        frames = {role: frame for role in ROLES if (frame := getattr(X, role)) is not None}
        problems = Problems(f"{role} is required." for role in ROLES if role not in (*frames, *OPTIONAL_ROLES))
        return Assembly(frames, X.sources, parse_options(self.get_params(), problems), problems).run()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

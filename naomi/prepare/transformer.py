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

    With `calendar_quarter_t2` they are for `FullModel`, and otherwise for `SimplifiedModel`. The options after that one
    need it.

    Parameters
    ----------
    area_scope : str or list of str, optional
        The areas to model. The default is the whole map.
    area_level : int, optional
        The level of the districts. The default is the finest.
    calendar_quarter : str
        The quarter of the survey, such as ``"CY2016Q1"``: the full model's T1.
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
    use_kish_prev, use_kish_artcov, use_kish_recent, use_kish_vls : bool, optional
        `use_kish` for one indicator.
    deff_prev, deff_artcov, deff_recent, deff_vls : float, optional
        `deff` for one indicator.
    calendar_quarter_t2, calendar_quarter_t3, calendar_quarter_t4 : str, optional
        The quarter of the current estimates, and two to project to. T3 is required with T2, and T4 defaults to six
        quarters after T3.
    include_art_t1, include_art_t2 : bool, optional
        Whether to fit the ART counts at that time. The default is to, if there are any.
    anc_prevalence_year1, anc_art_coverage_year1 : int or "", optional
        The year of each kind of antenatal test at T1, or ``""`` for none. The default is `anc_year`.
    anc_prevalence_year2, anc_art_coverage_year2, anc_clients_year2 : int or "", optional
        The same at T2, and the year of the client numbers. The default is none.
    anc_clients_year2_num_months : float, default=12
        The months that the client numbers cover.
    artattend_t2 : bool, default=False
        Whether attendance may change between T1 and T2.
    anchor_home_district : bool, default=True
        Whether a district's attraction also acts on its own residents.
    rho_paed_15to49f_ratio : bool, default=True
        Whether children's prevalence follows that of women aged 15-49, and not the adults' regression.
    rho_paed_x_term, alpha_xst_term : bool, default=False
        District effects on children's prevalence, and on the change in women's ART coverage.
    adjust_area_growth : bool, default=False
        Move people with HIV along with each district's population growth.
    output_aware_plhiv : bool, default=True
        Whether to give the indicators of awareness.
    vls_survey_ids : str or list of str, optional
        The surveys whose rows on viral suppression are used.
    psnu_level : int, optional
        The area level for PEPFAR's tools. It is only recorded, in the exported zip.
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
        use_kish_prev: bool | None = None,
        use_kish_artcov: bool | None = None,
        use_kish_recent: bool | None = None,
        use_kish_vls: bool | None = None,
        deff_prev: float | None = None,
        deff_artcov: float | None = None,
        deff_recent: float | None = None,
        deff_vls: float | None = None,
        calendar_quarter_t2: str | None = None,
        calendar_quarter_t3: str | None = None,
        calendar_quarter_t4: str | None = None,
        include_art_t1: bool | None = None,
        include_art_t2: bool | None = None,
        anc_prevalence_year1: int | str | None = None,
        anc_art_coverage_year1: int | str | None = None,
        anc_prevalence_year2: int | str | None = None,
        anc_art_coverage_year2: int | str | None = None,
        anc_clients_year2: int | str | None = None,
        anc_clients_year2_num_months: float = 12,
        artattend_t2: bool = False,
        anchor_home_district: bool = True,
        rho_paed_15to49f_ratio: bool = True,
        rho_paed_x_term: bool = False,
        alpha_xst_term: bool = False,
        adjust_area_growth: bool = False,
        output_aware_plhiv: bool = True,
        vls_survey_ids: str | Sequence[str] | None = None,
        psnu_level: int | None = None,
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
        self.use_kish_prev = use_kish_prev
        self.use_kish_artcov = use_kish_artcov
        self.use_kish_recent = use_kish_recent
        self.use_kish_vls = use_kish_vls
        self.deff_prev = deff_prev
        self.deff_artcov = deff_artcov
        self.deff_recent = deff_recent
        self.deff_vls = deff_vls
        self.calendar_quarter_t2 = calendar_quarter_t2
        self.calendar_quarter_t3 = calendar_quarter_t3
        self.calendar_quarter_t4 = calendar_quarter_t4
        self.include_art_t1 = include_art_t1
        self.include_art_t2 = include_art_t2
        self.anc_prevalence_year1 = anc_prevalence_year1
        self.anc_art_coverage_year1 = anc_art_coverage_year1
        self.anc_prevalence_year2 = anc_prevalence_year2
        self.anc_art_coverage_year2 = anc_art_coverage_year2
        self.anc_clients_year2 = anc_clients_year2
        self.anc_clients_year2_num_months = anc_clients_year2_num_months
        self.artattend_t2 = artattend_t2
        self.anchor_home_district = anchor_home_district
        self.rho_paed_15to49f_ratio = rho_paed_15to49f_ratio
        self.rho_paed_x_term = rho_paed_x_term
        self.alpha_xst_term = alpha_xst_term
        self.adjust_area_growth = adjust_area_growth
        self.output_aware_plhiv = output_aware_plhiv
        self.vls_survey_ids = vls_survey_ids
        self.psnu_level = psnu_level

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

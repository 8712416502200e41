"""Every phrase of the verdict. In ``{name:kind}``, the kind is one of `TERMS`, or a format in `sentences`."""

from naomi.prepare.notes import AWARENESS_BY_AGE

CONCLUSIONS = {
    "good": ("The fit passed its checks", "The estimates are still only as good as the input files."),
    "care": ("Use these estimates with care", "Look into the points below before you publish."),
    "stop": ("Do not use these estimates", "The numbers are given only to help you find the cause."),
}
PASSED = "Checks passed: {topics:list}."
LABELS = {"good": "Passed", "note": "Note", "care": "Take care", "stop": "Failed"}

_SOURCE = "{source:source}{label:aside}"
_CONFLICT = (
    "a larger gap than chance explains. The model weighs all sources together, so they probably differ: check these "
    "data against the others, and the population figures."
)
_TOTAL = "{indicator:indicator} in {quarter:quarter}: {mean:people} ({lower:people} to {upper:people})"
_NOT_FOR_PLANNING = "Do not use it, or the numbers on and off ART, for planning."

# The topic and the finding of each check.
CHECKS = {
    "converged": ("Calculation", "It settled on an answer (it converged)."),
    "not_converged": (
        "Calculation",
        "It did not settle on an answer (it did not converge). Run naomi check on the case file, correct what it finds "
        "and fit again. If that does not help, try another --method or larger areas, or show a statistician fit.json.",
    ),
    "imprecise": (
        "Precision",
        "The intervals may be inaccurate. Fit again with another --method, and see whether they change.",
    ),
    "few_draws": ("Draws", "With only {draws:count} draws the intervals are rough. Fit again with --draws 1000."),
    "data_agree": ("Data and fit", "The model follows every source about as closely as it should."),
    "count_conflicts": (
        _SOURCE,
        "Overall these data say {observed:people} and the model {fitted:people}, " + _CONFLICT,
    ),
    "rate_conflicts": (
        _SOURCE,
        "Overall these data say {observed:percent} and the model {fitted:percent}, " + _CONFLICT,
    ),
    "points_conflict": (_SOURCE, "The model misses {missed:count} in {points:count} of these data, " + _CONFLICT),
    "spectrum_agrees": ("National totals", "Before any calibration, none is clearly far from Spectrum's."),
    "spectrum_differs": (
        "National totals",
        _TOTAL + " before any calibration, but Spectrum has {spectrum:people}. Check that the survey, the ART counts, "
        "the population and the Spectrum file are for the same time and place.",
    ),
    "spectrum_not_compared": (
        "National totals",
        "They are not compared with Spectrum's, as the fit covers only a part of its Spectrum region.",
    ),
    "warning": ("Warning", "{message}"),
    "note": ("Limit", "{message}"),
    "awareness_by_age": ("Awareness by age", AWARENESS_BY_AGE),
    "no_warnings": ("Plausibility", "There was no warning about the inputs, the calculation or the results."),
    "no_neighbour": (
        "No neighbour",
        "{names:list}. Such a district borrows nothing from those nearby, and no one crosses its border for ART. That "
        "suits an island. If it is not one, mend the map.",
    ),
    "slivers_bridged": (
        "Gaps in the map",
        "Pairs of districts that are taken for neighbours, though a sliver parts them: {pairs:count}.",
    ),
    "coverage_from_anc": (
        "ART coverage",
        "With no ART counts and no survey of coverage, it rests on antenatal clinics alone. " + _NOT_FOR_PLANNING,
    ),
    "coverage_from_nothing": (
        "ART coverage",
        "With no ART counts and no survey of coverage, it rests on no data at all. " + _NOT_FOR_PLANNING,
    ),
    "no_art": ("ART counts", "None were used, so district coverage is less certain than it could be."),
    "coverage_follows_spectrum": (
        "ART coverage",
        "Its change since the survey is not fitted, but is Spectrum's in every district. The intervals for later times "
        "leave out the uncertainty of that change.",
    ),
    "no_anc": ("Antenatal clinics", "No data were used, so do not use the ANC rows of indicators.csv."),
    "no_recency": (
        "Incidence",
        "With no survey of recent infection, it is Spectrum's, adjusted for each district's prevalence and coverage. "
        "Its intervals leave out Spectrum's own uncertainty, so they are too narrow.",
    ),
    "switched_off": (
        "Switched off",
        "Parts of the model that the data cannot inform, and the fit left out: {effects:count}.",
    ),
    "method": ("Method", "{method:method}"),
    "uncorrected": (
        "Method",
        "{method:method} The mean correction was switched off, which shifts the estimates, those of incidence most.",
    ),
}
DETAILS = {
    "message": "{message}",
    "ess": "Effective number of nodes: {value:count}.",
    "pareto_k": "Pareto k of their weights: {value:.2f}.",
    "min_ess": "Smallest effective sample size: {value:count}.",
    "max_rhat": "Largest R-hat: {value:.3f}.",
    "failed_nodes": "Nodes at which the calculation failed, and which were left out: {value:count}.",
    "divergences": "Times that the chains went astray (divergences): {value:count}.",
    "total": _TOTAL + ", and Spectrum has {spectrum:people}.",
    "sliver": "{name} and {other_name}: {metres:.1f} m.",
    "effect": "{effect:effect} ({effect}): {reason}",
}

_APPROXIMATE = (
    "It is an approximation, so its intervals and the chances on the target maps are a little less exact than they "
    "could be. For final figures, fit again without --method."
)
# The words for values that are themselves keys. A key that has none is shown as it is.
TERMS = {
    "source": {
        "survey_prevalence": "Survey: HIV prevalence",
        "survey_art_coverage": "Survey: ART coverage",
        "survey_recency": "Survey: recent infection",
        "survey_vls": "Survey: viral suppression",
        "anc_prevalence": "Antenatal clinics: HIV prevalence",
        "anc_art_coverage": "Antenatal clinics: already on ART",
        "anc_clients": "Antenatal clinics: clients",
        "art": "ART clinics: people on treatment",
    },
    "indicator": {
        "plhiv": "People living with HIV",
        "art_current_residents": "People on ART",
        "infections": "Infections per year",
    },
    "method": {
        "eb": f"Empirical Bayes, the quickest method. {_APPROXIMATE}",
        "aghq": f"Adaptive quadrature (AGHQ). {_APPROXIMATE}",
        "pca-aghq": f"Adaptive quadrature on principal components (PCA-AGHQ). {_APPROXIMATE}",
        "importance": "Importance sampling, an approximation that carries all the model's uncertainty into the "
        "intervals.",
        "nuts": "Markov chain Monte Carlo (NUTS), the most exact method once its chains agree.",
    },
    "effect": {
        "beta_lambda": "A national level of incidence that differs from Spectrum's",
        "ui_lambda_x": "District differences in the risk of infection",
        "u_rho_xs": "District differences in the gap between women's and men's prevalence",
        "u_rho_a": "An age pattern of prevalence that differs from Spectrum's",
        "u_rho_as": "A separate age pattern of prevalence for women",
        "u_alpha_xs": "District differences in the gap between women's and men's ART coverage",
        "u_alpha_a": "An age pattern of ART coverage that differs from Spectrum's",
        "u_alpha_as": "A separate age pattern of ART coverage for women",
        "u_alpha_xa": "District differences in children's ART coverage",
        "beta_alpha_t2": "A change in ART coverage that differs from Spectrum's",
        "u_alpha_xt": "District differences in the change in ART coverage",
        "beta_alpha_t2[1]": "A separate change in ART coverage for children",
        "u_alpha_xat": "District differences in the change in children's ART coverage",
    },
}

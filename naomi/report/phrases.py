"""The words that the page, the workbook and the GeoPackage share, and the record's sentences that are translated."""

from naomi.prepare.notes import HELD


def marked(phrase: str) -> str:
    """Marks a phrase for the catalogues, to be translated where it is used."""
    return phrase


INDICATORS = {
    "population": marked("Population"),
    "plhiv": marked("Living with HIV"),
    "prevalence": marked("HIV prevalence"),
    "aware_plhiv_num": marked("Know their status"),
    "aware_plhiv_prop": marked("Awareness of status"),
    "unaware_plhiv_num": marked("Do not know their status"),
    "art_current_residents": marked("On ART"),
    "art_coverage": marked("ART coverage"),
    "untreated_plhiv_num": marked("Not on ART"),
    "art_current": marked("Treated in the area"),
    "infections": marked("Infections per year"),
    "incidence": marked("Incidence per year"),
}
SEXES = {"female": marked("Women and girls"), "male": marked("Men and boys")}
ROLES = {
    "areas": marked("Areas"),
    "population": marked("Population"),
    "survey": marked("Survey"),
    "art": marked("ART counts"),
    "anc": marked("Antenatal clinics"),
    "spectrum": marked("Spectrum"),
}
TIMES = {
    1: marked("{quarter:quarter} (survey)"),
    2: marked("{quarter:quarter} (current)"),
    3: marked("{quarter:quarter} (projection)"),
    4: marked("{quarter:quarter} (projection)"),
}
TERMS = {
    "prevalence": marked("The share of people who live with HIV."),
    "aware_plhiv_prop": marked("The share of people living with HIV who know it."),
    "art_current_residents": marked("Residents who take antiretroviral treatment (ART), wherever they collect it."),
    "art_coverage": marked("The share of residents living with HIV who are on ART."),
    "art_current": marked("People who collect ART in the area, wherever they live. Compare it with clinic counts."),
    "incidence": marked("The share of people without HIV who are infected in a year."),
}
IN_ENGLISH = marked("(in English) {text}")

# What became of an input's rows.
ROW_FATES = (
    "used",
    "a count is blank",
    "age group splits a five-year group",
    "ages outside 15-49",
    "ages that are given both whole and in parts",
    "another part of the same district is not reported",
    "area above the districts",
    "area outside the scope",
    "area smaller than a district",
    "art_current is blank",
    "date not needed for the quarter",
    "estimate or sample size is blank",
    "indicator not in the model",
    "no one had HIV",
    "no one was tested",
    "not one sex and one five-year age group",
    "not one sex and one five-year age group under 80",
    "part of an area that has its own row",
    "population is blank",
    "quarter not needed",
    "recent infection in children",
    "region outside the scope",
    "sample size is 0",
    "series ends before the quarter, or starts a year or more after it",
    "survey not chosen for this indicator",
    "total for an area above the districts",
    "year not chosen",
    "year not needed for the quarter",
    "year other than anc_year",
)
WHY_SWITCHED_OFF = (
    "T1 or T2 has no ART count for children only",
    "it needs ART counts at T2, and counts or a survey of coverage at T1",
    "neither the survey's coverage rows nor the ART counts give men and women separately",
    "no ART count is for children only",
    "survey rows on ART coverage are absent",
    "survey rows on ART coverage have no age groups but 0-14 and 15-49",
    "the prevalence rows do not give men and women separately",
    "the prevalence rows have no age groups but 0-14 and 15-49",
    "there are no survey rows on recent infection",
)
_NO_ANC = (
    "With no ANC data for it (option {options}), the way in which {indicator} differs from the population's WHEN "
    f"rests on its prior alone. {HELD}"
)
_CONVERGED = "Converged: the gradient is zero and the density curves downwards in every direction."
_WIDER = "Use wider age groups or larger areas there."
_NOTES = (
    "With no ANC client numbers (option anc_clients_year2), anc_clients and the other ANC counts rest on their prior "
    f"alone, by which there is one client for each birth in Spectrum. {HELD}",
    _NO_ANC.replace("WHEN", "in {first:quarter} and from {second:quarter} on"),
    _NO_ANC.replace("WHEN", "in {first:quarter}"),
    _NO_ANC.replace("WHEN", "from {second:quarter} on"),
    "So few districts have ANC client numbers that the ANC counts of {districts} rest on their prior almost alone. "
    + HELD,
    "{number:digits} of the ART counts are multiplied by the PJNZ file's adjustment factors.",
    "Calibration gives a negative count in {message}. Counts by the area attended are scaled apart, so one can pass "
    f"another. {_WIDER}",
    "Calibration gives a proportion above 1 in {message}. Neither the split of ages 0-4 nor the proportional method "
    f"has a bound. {_WIDER}",
    _CONVERGED,
    f"{_CONVERGED} The fit passed its check against the exact density: no mean was found to be off by 0.25 posterior "
    "sds, and no sd by 25%. The check's own standard errors are typically {mean:digits} sds and {sd}%, and at most "
    "{most:digits} sds, for {name}.",
)


def recorded_sentences() -> tuple[str, ...]:
    """Templates of text that fit.json holds only in English. The first that matches is used."""
    return (*ROW_FATES, *WHY_SWITCHED_OFF, *_NOTES)

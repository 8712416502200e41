"""The indicators: their labels, their formulas and the groups that they are given for."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from naomi.inputs.ages import AGE_GROUPS, OUTPUT_AGE_GROUPS, age_range

LABELS = {
    "population": "Population",
    "prevalence": "HIV prevalence",
    "plhiv": "PLHIV",
    "art_coverage": "ART coverage",
    "art_current_residents": "ART number (residents)",
    "art_current": "ART number (attending)",
    "untreated_plhiv_num": "PLHIV not on ART",
    "plhiv_attend": "PLHIV (attending)",
    "untreated_plhiv_attend": "PLHIV not on ART (attending)",
    "incidence": "HIV incidence",
    "infections": "New infections",
    "anc_prevalence": "ANC HIV prevalence",
    "anc_art_coverage": "ANC prior ART coverage",
    "anc_clients": "ANC clients",
    "anc_plhiv": "HIV positive ANC attendees",
    "anc_already_art": "ANC attendees already on ART",
    "anc_art_new": "ART initiations at ANC",
    "anc_known_pos": "ANC known positive",
    "anc_tested_pos": "ANC tested positive",
    "anc_tested_neg": "ANC tested negative",
}
# The simplified model has no separate awareness of status, so these pairs are equal.
SAME_AS = {"anc_known_pos": "anc_already_art", "anc_tested_pos": "anc_art_new"}
THRESHOLDS = {"art_coverage": 0.81, "incidence": 0.01}
_age_range = cache(age_range)


class Group(NamedTuple):
    """A sex and an age group."""

    sex: str
    age_group: str

    def contains(self, other: "Group") -> bool:
        """Whether everyone in `other` is in this group."""
        (first, last), (other_first, other_last) = _age_range(self.age_group), _age_range(other.age_group)
        return self.sex in ("both", other.sex) and first <= other_first and other_last <= last


def _summing_matrix(groups: list[Group], strata: list[Group]) -> sparse.csr_array:
    return sparse.csr_array(np.array([[group.contains(stratum) for stratum in strata] for group in groups], float))


STRATA = [Group(sex, age) for sex in ("female", "male") for age in AGE_GROUPS]
GROUPS = [Group(sex, age) for sex in ("both", "female", "male") for age in OUTPUT_AGE_GROUPS]
ANC_STRATA = [stratum for stratum in STRATA if Group("female", "Y015_049").contains(stratum)]
ANC_GROUPS = [group for group in GROUPS if Group("female", "Y015_049").contains(group)]
SUM_TO_GROUPS = _summing_matrix(GROUPS, STRATA)
SUM_TO_ANC_GROUPS = _summing_matrix(ANC_GROUPS, ANC_STRATA)


def groups_of(indicator: str) -> list[Group]:
    """The groups that an indicator is given for, in the order of its rows."""
    return ANC_GROUPS if indicator.startswith("anc_") else GROUPS


class Counts(NamedTuple):
    """Numbers of people in one area, by stratum and draw. Those that are known exactly have a single column."""

    population: np.ndarray
    plhiv: np.ndarray
    on_art: np.ndarray
    infections: np.ndarray
    plhiv_attending: np.ndarray
    on_art_attending: np.ndarray
    anc_clients: np.ndarray
    anc_plhiv: np.ndarray
    anc_on_art: np.ndarray


def indicator_values(by_stratum: Counts) -> dict[str, np.ndarray]:
    """Each indicator but those in `SAME_AS`, by group and draw."""
    total = Counts._make(
        (SUM_TO_ANC_GROUPS if name.startswith("anc_") else SUM_TO_GROUPS) @ counts
        for name, counts in zip(Counts._fields, by_stratum, strict=True)
    )
    return {
        "population": total.population,
        "prevalence": total.plhiv / total.population,
        "plhiv": total.plhiv,
        "art_coverage": total.on_art / total.plhiv,
        "art_current_residents": total.on_art,
        "art_current": total.on_art_attending,
        "untreated_plhiv_num": total.plhiv - total.on_art,
        "plhiv_attend": total.plhiv_attending,
        "untreated_plhiv_attend": total.plhiv_attending - total.on_art_attending,
        "incidence": total.infections / (total.population - total.plhiv),
        "infections": total.infections,
        "anc_prevalence": total.anc_plhiv / total.anc_clients,
        "anc_art_coverage": total.anc_on_art / total.anc_plhiv,
        "anc_clients": total.anc_clients,
        "anc_plhiv": total.anc_plhiv,
        "anc_already_art": total.anc_on_art,
        "anc_art_new": total.anc_plhiv - total.anc_on_art,
        "anc_tested_neg": total.anc_clients - total.anc_plhiv,
    }

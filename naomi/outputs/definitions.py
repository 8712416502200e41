"""The indicators: their labels, their formulas and the groups that they are given for."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from naomi.inputs.ages import AGE_GROUPS, OUTPUT_AGE_GROUPS, age_label, age_range
from naomi.prepare.targets import UNDER_FIVE
from naomi.prepare.times import Tables, is_full, is_on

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
    "aware_plhiv_prop": "Proportion PLHIV aware",
    "unaware_plhiv_num": "Number PLHIV unaware",
    "aware_plhiv_num": "Number PLHIV aware",
    "aware_plhiv_attend": "Number Aware PLHIV (ART catchment)",
    "unaware_plhiv_attend": "Number unaware PLHIV (ART catchment)",
}
# The full model's rows are in the R package's order, whose numbers have gaps.
SORT_ORDER = {
    **{"population": 1, "prevalence": 2, "plhiv": 3, "art_coverage": 4, "art_current_residents": 5, "art_current": 6},
    **{"untreated_plhiv_num": 8, "aware_plhiv_prop": 9, "unaware_plhiv_num": 10, "aware_plhiv_num": 11},
    **{"plhiv_attend": 12, "untreated_plhiv_attend": 13, "aware_plhiv_attend": 14, "unaware_plhiv_attend": 15},
    **{"incidence": 16, "infections": 17, "anc_prevalence": 18, "anc_art_coverage": 19, "anc_clients": 20},
    **{"anc_plhiv": 21, "anc_already_art": 22, "anc_art_new": 23, "anc_known_pos": 24, "anc_tested_pos": 26},
    "anc_tested_neg": 27,
}
_AT_T4 = ("population", "plhiv", "plhiv_attend", "infections", "incidence")

# The model gives the other counts, by stratum. These follow from their sums.
DIFFERENCES = {
    "untreated_plhiv_num": ("plhiv", "art_current_residents"),
    "untreated_plhiv_attend": ("plhiv_attend", "art_current"),
    "aware_plhiv_num": ("plhiv", "unaware_plhiv_num"),
    "aware_plhiv_attend": ("plhiv_attend", "unaware_plhiv_attend"),
    "susceptible": ("population", "plhiv"),
    "anc_art_new": ("anc_plhiv", "anc_already_art"),
    "anc_tested_neg": ("anc_clients", "anc_plhiv"),
}
RATIOS = {
    "prevalence": ("plhiv", "population"),
    "art_coverage": ("art_current_residents", "plhiv"),
    "aware_plhiv_prop": ("aware_plhiv_num", "plhiv"),
    "incidence": ("infections", "susceptible"),
    "anc_prevalence": ("anc_plhiv", "anc_clients"),
    "anc_art_coverage": ("anc_already_art", "anc_plhiv"),
}
# The model does not tell apart ANC clients who know their status and those on ART, so these pairs are equal.
SAME_AS = {"anc_known_pos": "anc_already_art", "anc_tested_pos": "anc_art_new"}

# By indicator, an array with the axes area, group and summary, for one time.
Estimates: TypeAlias = dict[str, np.ndarray]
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
CALIBRATED_GROUPS = [Group(sex, age) for sex in ("both", "female", "male") for age in (*OUTPUT_AGE_GROUPS, *UNDER_FIVE)]
ANC_STRATA = [stratum for stratum in STRATA if Group("female", "Y015_049").contains(stratum)]
ANC_GROUPS = [group for group in GROUPS if Group("female", "Y015_049").contains(group)]
STRATA_ROWS = [GROUPS.index(stratum) for stratum in STRATA]
SUM_TO_GROUPS = _summing_matrix(GROUPS, STRATA)
SUM_TO_ANC_GROUPS = _summing_matrix(ANC_GROUPS, ANC_STRATA)


def is_anc(indicator: str) -> bool:
    return indicator.startswith("anc_")


def groups_of(indicator: str, calibrated: bool = False) -> list[Group]:
    """The groups that an indicator is given for, in the order of its rows."""
    return ANC_GROUPS if is_anc(indicator) else CALIBRATED_GROUPS if calibrated else GROUPS


def age_group_label(code: str) -> str:
    return "<1" if code == UNDER_FIVE[0] else age_label(code)


def indicator_names(tables: Tables, time: int) -> list[str]:
    """The indicators of one time, in the order of their rows."""
    if time == 4:
        return [name for name in SORT_ORDER if name in _AT_T4 or is_anc(name)]
    names = SORT_ORDER if is_full(tables) else LABELS
    return [name for name in names if "aware" not in name or is_on(tables, "output_aware_plhiv")]


class Totals(dict[str, np.ndarray]):
    """Indicators by name, each worked out when it is first read. `count` gives those that follow from no others."""

    def __init__(self, count: Callable[[str], np.ndarray]) -> None:
        super().__init__()
        self._count = count

    def __missing__(self, name: str) -> np.ndarray:
        if name in DIFFERENCES:
            self[name] = np.subtract(*(self[part] for part in DIFFERENCES[name]))
        elif name in RATIOS:
            self[name] = np.divide(*(self[part] for part in RATIOS[name]))
        else:
            self[name] = self[SAME_AS[name]] if name in SAME_AS else self._count(name)
        return self[name]

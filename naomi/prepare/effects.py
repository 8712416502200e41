"""Which effects the data can inform."""

import pandas as pd

from naomi.inputs.ages import age_range
from naomi.prepare.cells import SEXES
from naomi.prepare.times import Tables

_BROAD_AGES = {"Y000_014", "Y015_049"}


def effects_table(tables: Tables) -> pd.DataFrame:
    prevalence, coverage = tables["survey_prevalence"], coverage_rows(tables)
    art = [tables[name] for name in ("art", "art_t2") if name in tables]
    recency = (len(tables["survey_recency"]) > 0, "there are no survey rows on recent infection")
    rho_ages = (has_age_detail(prevalence), "the prevalence rows have no age groups but 0-14 and 15-49")
    lack = "have no age groups but 0-14 and 15-49" if len(coverage) else "are absent"
    alpha_ages = (has_age_detail(coverage), f"survey rows on ART coverage {lack}")
    rules = {
        "beta_lambda": recency,
        "u_rho_xs": (has_each_sex(prevalence), "the prevalence rows do not give men and women separately"),
        "u_rho_a": rho_ages,
        "u_rho_as": rho_ages,
        "u_alpha_xs": (
            any(map(has_each_sex, [tables["survey_art_coverage"], *art])),
            "neither the survey's coverage rows nor the ART counts give men and women separately",
        ),
        "u_alpha_a": alpha_ages,
        "u_alpha_as": alpha_ages,
        "u_alpha_xa": (any(map(_has_children_alone, art)), "no ART count is for children only"),
        "ui_lambda_x": recency,
    }
    if "art_t2" in tables:
        change = (fits_coverage_change(tables), "it needs ART counts at T2, and counts or a survey of coverage at T1")
        children = (all(map(_has_children_alone, art)), "T1 or T2 has no ART count for children only")
        rules |= {"beta_alpha_t2": change, "u_alpha_xt": change, "beta_alpha_t2[1]": children, "u_alpha_xat": children}
    rows = [(effect, included, "" if included else reason) for effect, (included, reason) in rules.items()]
    return pd.DataFrame(rows, columns=["effect", "included", "reason"])


def coverage_rows(tables: Tables) -> pd.DataFrame:
    """The survey rows that set the covered range of ages for ART coverage: its own, and those on suppression."""
    return pd.concat([tables[name] for name in ("survey_art_coverage", "survey_vls") if name in tables])


def fits_coverage_change(tables: Tables) -> bool:
    """Whether the change in ART coverage from T1 to T2 comes from the data. Otherwise it is Spectrum's."""
    return len(tables["art_t2"]) > 0 and len(tables["art"]) + len(tables["survey_art_coverage"]) > 0


def has_age_detail(rows: pd.DataFrame) -> bool:
    return not _BROAD_AGES.issuperset(rows["age_group"].unique())


def has_each_sex(rows: pd.DataFrame) -> bool:
    return set(SEXES) <= set(rows["sex"].unique())


def _has_children_alone(rows: pd.DataFrame) -> bool:
    return any(age_range(code)[1] < 15 for code in rows["age_group"].unique())

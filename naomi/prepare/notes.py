"""What a reader of the full model's results must know about how they were made, though nothing is amiss."""

from naomi.prepare.times import Tables, at, is_full, is_on, quarters

HELD = "The prior's centre is used, and the intervals leave out its uncertainty: do not plan with these rows."
AWARENESS_BY_AGE = (
    "Awareness of status comes from the PJNZ file's totals for children, men and women, shared evenly over the "
    "untreated of all ages. The R package shares them by a model of testing. So the number unaware in one five-year "
    "age group can be out by a factor of two, and too many young women count as aware. For the R package's values, "
    "give its Spectrum table, with the column unaware."
)


def case_notes(tables: Tables) -> list[str]:
    return method_notes(tables) + prior_only_notes(tables)


def method_notes(tables: Tables) -> list[str]:
    if not is_full(tables):
        return []
    settings = tables["settings"].iloc[0]
    adjusted = f"{settings['n_adjusted_art']:,} of the ART counts are multiplied by the PJNZ file's adjustment factors."
    is_from_totals = is_on(tables, "output_aware_plhiv") and bool(settings["spectrum_version"])
    return [AWARENESS_BY_AGE] * is_from_totals + [adjusted] * bool(settings["n_adjusted_art"])


def prior_only_notes(tables: Tables) -> list[str]:
    """A message for each set of ANC indicators that rests on its prior alone."""
    if not is_full(tables):
        return []
    notes = []
    if tables["anc_clients_t2"].empty:
        notes.append(
            "With no ANC client numbers (option anc_clients_year2), anc_clients and the other ANC counts rest on "
            f"their prior alone, by which there is one client for each birth in Spectrum. {HELD}"
        )
    when = {1: f"in {quarters(tables)[1]}", 2: f"from {quarters(tables)[2]} on"}
    for test, table in ("prevalence", "anc"), ("art_coverage", "anc_art"):
        if times := [time for time in when if tables[at(table, time)].empty]:
            options = ", ".join(f"anc_{test}_year{time}" for time in times)
            notes.append(
                f"With no ANC data for it (option {options}), the way in which anc_{test} differs from the "
                f"population's {' and '.join(when[time] for time in times)} rests on its prior alone. {HELD}"
            )
    return notes

"""The full model's options: the time of the latest clinic data, and two projections."""

from naomi.init.plan import Choice, Choices, Frames, anc_years, art_reaches, art_times
from naomi.inputs.quarters import quarter_code, quarter_year

_ANC_OPTIONS = {
    "anc_prevalence_year2": "anc_tested_pos",
    "anc_art_coverage_year2": "anc_already_art",
    "anc_clients_year2": "anc_clients",
}
_WHOLE_YEAR = 0.88  # a year with fewer clients than this share of the year before is taken to be unfinished


class NoLaterTime(Exception):
    """The files do not allow the full model. The message says why."""


def later_choices(frames: Frames, first: int, first_anc_year: int) -> Choices:
    clinic_times = art_times(frames) or [4 * year + 4 for year in anc_years(frames)]
    if not clinic_times or clinic_times[-1] <= first:
        raise NoLaterTime("there are no clinic data from after the survey")
    now, last = clinic_times[-1], 4 * int(frames["spectrum"].groupby("spectrum_region_code")["year"].max().min()) + 2
    if last < now + 2:
        raise NoLaterTime(f"Spectrum ends too soon after the latest clinic data, of {quarter_code(now)}")
    choices = {
        "calendar_quarter_t2": Choice(quarter_code(now), "The current estimates, at the latest clinic data."),
        "calendar_quarter_t3": Choice(quarter_code(min(now + 4, last - 1)), "A projection, up to a year later."),
        "calendar_quarter_t4": Choice(
            quarter_code(min(now + 8, last)), "A second projection, within Spectrum's years."
        ),
        **_anc_choices(frames, quarter_year(now), first_anc_year),
    }
    if art_reaches(frames, first):
        choices["artattend_t2"] = Choice(True, "Where people collect ART may change between the two times.")
    elif "art" in frames:
        choices["include_art_t1"] = Choice(False, "The ART counts do not reach the survey's quarter.")
    return choices | {"rho_paed_x_term": Choice(True, "Children's prevalence has its own district effect.")}


def _anc_choices(frames: Frames, year: int, first_year: int) -> Choices:
    choices = {}
    for option, column in _ANC_OPTIONS.items():
        # The survey's own year would count twice, except for clients, which are fitted only at the second time.
        years = [one for one in anc_years(frames, column) if abs(one - year) <= 1]
        if years := [one for one in years if one > first_year or column == "anc_clients"]:
            nearest = min(years, key=lambda one: (abs(one - year), -one))
            choices[option] = Choice(nearest, f"The year of {column} nearest to the current estimates.")
    if "anc_clients_year2" in choices:
        choices |= _months(frames, int(str(choices["anc_clients_year2"].value)))
    return choices


def _months(frames: Frames, year: int) -> Choices:
    clients = frames["anc"].pivot_table("anc_clients", "area_id", "year", "sum").reindex(columns=[year - 1, year])
    before, now = clients[(clients > 0).all(axis=1)].sum()
    if not before or now >= _WHOLE_YEAR * before:
        return {"anc_clients_year2_num_months": Choice(12, "The months that the year's count of clients covers.")}
    why = f"A GUESS: {year} has {now / before:.0%} of the clients of {year - 1}. Set the months that it really covers."
    return {"anc_clients_year2_num_months": Choice(max(1, round(12 * now / before)), why)}

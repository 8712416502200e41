"""What to do about a slip in a case file. Most come from the habits of R, and the names in its package naomi."""

import re

_NOT_SIMPLIFIED = "It belongs to the R package's full model. Delete the line."
_R_OPTIONS = {
    "calendar_quarter_t1|calendar_quarter1": "Here it is called calendar_quarter.",
    "calendar_quarter_t5": "There is no fifth time here. Delete the line.",
    "anc_(prevalence|prev|art_coverage|artcov)_year(1|_t1)": "Use anc_year, the year of both prevalence and coverage.",
    "include_art(_t1)?": "ART counts are used if [inputs] has a line art. Delete this line, and that one for none.",
    "use_kish_(prev|artcov|recent|vls)": "Use use_kish, which applies to every indicator.",
    "deff_(prev|artcov|recent|vls)": "Use deff, which applies to every indicator.",
    "prev_survey_ids": "Here it is called survey_prevalence.",
    "artcov_survey_ids": "Here it is called survey_art_coverage.",
    "recent_survey_ids": "Here it is called survey_recently_infected.",
    "scope": "Here it is called area_scope.",
    "level": "Here it is called area_level.",
    "rng_seed|seed": "Delete the line, and give --seed to naomi fit.",
    "no_of_samples|nsample|draws": "Delete the line, and give --draws to naomi fit.",
    "method": "Delete the line, and give --method to naomi fit.",
    "max_iterations|max_iter|(outer|inner)_verbose|permissive": "The fit needs no such setting. Delete the line.",
    r"calendar_quarter_t[234]|anc_\w+_year2\w*|\w+_t2|anchor_home_district|rho_paed_\w+|alpha_xst_term|"
    r"adjust_area_growth|output_aware_plhiv|vls_survey_ids|psnu_level|calibrate_method|"
    r"spectrum_\w+_calibration_(level|strat)": _NOT_SIMPLIFIED,
    "areas|population|survey|art|anc|spectrum": "It names a file, so move the line up to [inputs].",
}
R_INPUTS = {"shape": "areas", "pjnz": "spectrum", "art_number": "art", "programme": "art", "anc_testing": "anc"}

# The first pattern that the faulty line matches gives the advice.
_SYNTAX = {
    "[“”‘’«»]": 'Put text in straight quotation marks (").',
    r"\\": "Write paths with / in place of \\.",
    r"^\s*\w+\s*(<-|:)": "Write each setting as name = value.",
    r"=\s*(?i:true|false|t|f|yes|no|vrai|faux|oui|non|sim|não|verdadeiro|falso)\s*,?\s*$": (
        "Write true or false, in lower case and with nothing after it."
    ),
    r"=\s*(c|list)\(": 'Write a list in square brackets, such as ["A", "B"].',
    r"=\s*(NULL|NA|None|null)?\s*$": "Give a value, or delete the line to take the default.",
    r"[,;]\s*$": "Delete the mark at the end of the line.",
    r"=\s*-?\d+,\d+\s*$": "Write a number with a decimal point.",
    r"=\s*-?(\d+L|0\d+|\.\d+|\d+\.)\s*$": "Write a number plainly, such as 4 or 0.5, or an id in quotation marks.",
    r'=\s*"[^"]*"\s*,': 'Write a list in square brackets, such as ["A", "B"].',
    r'^[^"]*("[^"]*"[^"]*)*"[^"]*$': 'Close the quotation mark (").',
    r"""=\s*\[?\s*[^\s"'\[]""": 'Put text in straight quotation marks (").',
}


def option_advice(name: str) -> str | None:
    """What to do about a name that is no option, if it is known from elsewhere."""
    return next((advice for pattern, advice in _R_OPTIONS.items() if re.fullmatch(pattern, name.lower())), None)


def syntax_advice(text: str, error: str) -> str:
    """The line at which the TOML parser gave `error`, and how to mend it."""
    lines = text.rstrip("\n").split("\n")
    number = re.search(r"at line (\d+)", error)
    line = lines[min(int(number[1]), len(lines)) - 1 if number else -1].strip()[:200]
    shown = f"The line is `{line}`. " if line.isprintable() else ""
    if "overwrite" in error or "twice" in error:
        return f"{shown}It repeats an earlier one: keep one of them."
    if "Unclosed array" in error or (not number and text.count("[") > text.count("]")):
        return "A list there or just above it lacks a comma between its items, or its closing bracket (])."
    setting = re.sub(r"\s+#.*", "", line)
    found = (advice for pattern, advice in _SYNTAX.items() if re.search(pattern, setting))
    return shown + next(found, "Write each setting as name = value, and begin a comment with #.")

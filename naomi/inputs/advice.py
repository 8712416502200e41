"""What to do about a slip in a case file. Most come from the habits of R, and the names in its package naomi."""

import re

_R_OPTIONS = {
    "calendar_quarter_t1|calendar_quarter1": "Here it is called calendar_quarter.",
    "calendar_quarter_t5": "There is no fifth time here. Delete the line.",
    "calendar_quarter2": "Here it is called calendar_quarter_t2.",
    "calendar_quarter3": "Here it is called calendar_quarter_t3.",
    "calendar_quarter4": "Here it is called calendar_quarter_t4.",
    "anc_(prev|artcov|clients)_year_t[12]": "Use anc_year, or the likes of anc_prevalence_year1 and anc_clients_year2.",
    "include_art": "Use include_art_t1 and include_art_t2. Both are true if [inputs] has a line art.",
    "prev_survey_ids": "Here it is called survey_prevalence.",
    "artcov_survey_ids": "Here it is called survey_art_coverage.",
    "recent_survey_ids": "Here it is called survey_recently_infected.",
    "scope": "Here it is called area_scope.",
    "level": "Here it is called area_level.",
    "rng_seed|seed": "Delete the line, and give --seed to naomi fit.",
    "no_of_samples|nsample|draws": "Delete the line, and give --draws to naomi fit.",
    "method": "Delete the line, and give --method to naomi fit.",
    "max_iterations|max_iter|(outer|inner)_verbose|permissive": "The fit needs no such setting. Delete the line.",
    r"calibrate_method|spectrum_\w+_calibration_(level|strat)": "Move it below a line [calibration].",
    "areas|population|survey|art|anc|spectrum": "It names a file, so move the line up to [inputs].",
}
R_INPUTS = {"shape": "areas", "pjnz": "spectrum", "art_number": "art", "programme": "art", "anc_testing": "anc"}

# The first pattern that the faulty line matches gives the advice.
_SYNTAX = {
    "\u00a0": "Replace the no-break space in it with a plain one.",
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

"""The report's languages: their words, from gettext catalogues, and their numbers and dates, from Babel."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from decimal import ROUND_HALF_UP, Decimal, localcontext
from functools import cache
from importlib import resources
from math import isfinite
from string import Formatter

from babel import Locale
from babel.dates import format_skeleton
from babel.messages.catalog import Catalog
from babel.messages.pofile import read_po
from babel.numbers import format_decimal, get_decimal_symbol, get_group_symbol

from naomi.inputs.quarters import quarter_code, quarter_index, quarter_label, quarter_year
from naomi.outputs.verdict.sentences import Wording
from naomi.report.phrases import IN_ENGLISH, recorded_sentences

# Angola, Guinea-Bissau and Mozambique write numbers as Portugal does, and not as Brazil does.
LOCALES = {"en": "en", "fr": "fr", "pt": "pt_PT"}
_RECORDED_FIELDS = ("message", "reason")
_NO_VALUE = "–"
# The record labels the full model's clinic data by their quarter, in English.
_QUARTER_OF_LABEL = {quarter_label(code): code for code in map(quarter_code, range(4 * 1970 + 1, 4 * 2100))}


class Language(Wording):
    """Fills templates in one of `LOCALES`."""

    def __init__(self, code: str) -> None:
        if code not in LOCALES:
            raise ValueError(f"language must be one of {', '.join(LOCALES)}, not {code!r}.")
        self.code, self.locale = code, Locale.parse(LOCALES[code])
        self._phrases = {} if code == "en" else {one.id: str(one.string) for one in read_catalogue(code) if one.id}

    def translate(self, phrase: str) -> str:
        return self._phrases.get(phrase) or phrase

    def fill(self, template: str, **values: object) -> str:
        return self.say(template, values)

    def recorded(self, text: str) -> str:
        """English text from the fit's record: translated if it is a known sentence, and otherwise marked as English."""
        if self.code == "en":
            return text
        for template, pattern in _patterns().items():
            if match := pattern.fullmatch(text):
                return self.say(template, match.groupdict())
        return self.fill(IN_ENGLISH, text=text)

    def get_value(self, key: int | str, args: Sequence[object], kwargs: Mapping[str, object]) -> object:
        value = super().get_value(key, args, kwargs)
        return self.recorded(str(value)) if key in _RECORDED_FIELDS else value

    def format_field(self, value: object, format_spec: str) -> str:
        match format_spec, value:
            case "quarter", str(code):
                index = quarter_index(code)
                last_month = date(quarter_year(index), 3 * ((index - 1) % 4 + 1), 1)
                return format_skeleton("yMMMM", last_month, locale=self.locale)
            case "digits", str(english):
                return english.translate({ord("."): self.symbols()["decimal"], ord(","): self.symbols()["group"]})
            case "aside", str(label) if label in _QUARTER_OF_LABEL:
                return f" ({self.format_field(_QUARTER_OF_LABEL[label], 'quarter')})"
            case "people" | "percent" | "count", int(number) | float(number) if not isfinite(number):
                return _NO_VALUE
            case "people", int(number) | float(number):
                return self._number(number, "@@@" if abs(number) >= 100 else "0", is_grouped=True)
            case "percent", int(number) | float(number):
                digits = self._number(Decimal(str(number)) * 100, "0.00" if number < 0.02 else "0.0")
                return digits + self.symbols()["percent"]
            case "count", int(number) | float(number):
                return self._number(number, "0", is_grouped=True)
            case spec, int(number) | float(number) if re.fullmatch(r"\.\df", spec):
                return self._number(number, format(0, spec))
        return super().format_field(value, format_spec)

    def exact_percent(self, share: float) -> str:
        """With all its digits, as a threshold such as 90.25% needs."""
        return self._number(Decimal(str(share)) * 100, "0.##########") + self.symbols()["percent"]

    def symbols(self) -> dict[str, str]:
        """The signs of this language's numbers. The page's script uses them too, so that no browser's data matter."""
        return {
            "decimal": get_decimal_symbol(self.locale),
            "group": get_group_symbol(self.locale),
            "percent": self.locale.percent_formats[None].suffix[0],
        }

    def _number(self, number: float | Decimal, pattern: str, is_grouped: bool = False) -> str:
        with localcontext(rounding=ROUND_HALF_UP):  # As the page's script rounds.
            if is_grouped:
                number, pattern = Decimal(format_decimal(number, pattern, locale="en")), "#,##0"
            return format_decimal(number, pattern, locale=self.locale)


@cache
def read_catalogue(code: str) -> Catalog:
    with (resources.files("naomi.report") / "locales" / code / "LC_MESSAGES" / "naomi.po").open("rb") as file:
        return read_po(file)


@cache
def _patterns() -> dict[str, re.Pattern[str]]:
    def pattern(template: str) -> str:
        parts = Formatter().parse(template)
        return "".join(re.escape(text) + (f"(?P<{name}>.+?)" if name else "") for text, name, _, _ in parts)

    return {template: re.compile(pattern(template), re.DOTALL) for template in recorded_sentences()}

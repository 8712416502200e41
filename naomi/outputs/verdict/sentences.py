"""The verdict in words, made from its checks alone. So it can be made again from fit.json."""

from collections.abc import Mapping
from dataclasses import dataclass
from string import Formatter

from naomi.inputs.quarters import quarter_label
from naomi.outputs.verdict import messages
from naomi.outputs.verdict.checks import Assessment, Check, Status
from naomi.outputs.wording import people, percent


class Wording(Formatter):
    """Fills templates in English. Another language overrides `translate`, and `format_field` for its numbers."""

    def translate(self, phrase: str) -> str:
        return phrase

    def say(self, template: str, values: Mapping[str, object] | None = None) -> str:
        return self.vformat(self.translate(template), (), values or {})

    def format_field(self, value: object, format_spec: str) -> str:
        match format_spec, value:
            case kind, str(key) if kind in messages.TERMS:
                return self.translate(messages.TERMS[kind].get(key, key))
            case "people", int(number) | float(number):
                return people(number)
            case "percent", int(number) | float(number):
                return percent(number)
            case "count", _:
                return f"{value:,.0f}"
            case "quarter", str(code):
                return quarter_label(code)
            case "list", list(items):
                return ", ".join(items)
            case "aside", _:
                return f" ({value})" if value else ""
        return format(value, format_spec)


ENGLISH = Wording()


@dataclass(frozen=True)
class Finding:
    """A check in words."""

    key: str
    level: Status
    label: str
    topic: str
    finding: str
    details: list[str]


@dataclass(frozen=True)
class Verdict:
    """An assessment in words. `passed` names the checks that passed, and `concerns` are the worst first."""

    level: Status
    headline: str
    advice: str
    passed: str
    concerns: list[Finding]
    checks: list[Finding]


def in_words(assessment: Assessment, wording: Wording = ENGLISH) -> Verdict:
    checks = [_finding(check, wording) for check in assessment["checks"]]
    headline, advice = map(wording.say, messages.CONCLUSIONS[assessment["status"]])
    topics = [check.topic for check in checks if check.level == "good"]
    passed = wording.say(messages.PASSED, {"topics": topics}) if topics else ""
    concerns = [check for level in ("stop", "care") for check in checks if check.level == level]
    return Verdict(assessment["status"], headline, advice, passed, concerns, checks)


def _finding(check: Check, wording: Wording) -> Finding:
    topic, finding = (wording.say(template, check["values"]) for template in messages.CHECKS[check["key"]])
    details = [wording.say(messages.DETAILS[fact["key"]], fact["values"]) for fact in check["details"]]
    return Finding(
        check["key"], check["status"], wording.say(messages.LABELS[check["status"]]), topic, finding, details
    )


def for_the_record(assessment: Assessment) -> dict[str, object]:
    """The assessment with its English beside it, for someone who reads fit.json."""
    verdict = in_words(assessment)
    pairs = zip(assessment["checks"], verdict.checks, strict=True)
    checks = [{**check, "text": f"{words.topic}. {words.finding}"} for check, words in pairs]
    return {"status": verdict.level, "headline": verdict.headline, "checks": checks}

"""Write reference.md from the docstrings: `python docs/make_reference.py`."""

import inspect
import re
import textwrap
from importlib import import_module
from pathlib import Path

MODULES = ("elgm", "elgm.marginals", "elgm.diagnostics", "elgm.plots", "naomi")
PAGE = Path(__file__).with_name("reference.md")
TOPICS = {
    "estimators": "Estimators",
    "model": "Models",
    "expressions": "Expressions",
    "effects": "Effects",
    "graph": "Effects",
    "likelihoods": "Likelihoods",
    "hyperparameters": "Priors and hyperparameters",
    "priors": "Priors and hyperparameters",
    "storage": "Saving",
    "errors": "Errors",
}
LISTS = ("Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")


def render():
    index, entries = ["| Topic | Names |", "|---|---|"], []
    for topic, names in public_names().items():
        links = [f"[{name}](#{(module + name).replace('.', '').lower()})" for module, name, _ in names]
        index.append(f"| {topic} | {', '.join(links)} |")
        entries += [f"## {topic}", *(block for entry in names for block in describe(*entry))]
    lead = "Every public name. `python docs/make_reference.py` writes this page from the docstrings, so edit those."
    return "\n\n".join(["# Reference", lead, "\n".join(index), *entries]) + "\n"


def public_names():
    """By topic: each name's module, the name and its value."""
    topics = {topic: [] for topic in TOPICS.values()}
    for path in MODULES:
        module = import_module(path)
        for name in sorted(module.__all__, key=str.lower):
            if not inspect.ismodule(value := getattr(module, name)):
                topic = TOPICS.get(value.__module__.split(".")[1], "Other") if path == "elgm" else path
                topics.setdefault(topic, []).append((path, name, value))
    return topics


def describe(module, name, value):
    yield f"### {module}.{name}"
    is_class = inspect.isclass(value)
    if not is_class or inspect.isfunction(value.__init__):
        yield "```text\n" + textwrap.fill(name + signature(value), 116, subsequent_indent="    ") + "\n```"
    if not value.__doc__:
        raise ValueError(f"{module}.{name} has no docstring.")
    yield from markdown(inspect.cleandoc(value.__doc__))
    if is_class:
        if base := next((kind for kind in value.__mro__[1:] if is_public(kind)), None):
            yield f"It has the methods of [{base.__name__}](#elgm{base.__name__.lower()})."
        yield from methods(name, value)


def is_public(kind):
    return kind.__module__.startswith("elgm") and kind.__name__ in import_module("elgm").__all__


def methods(name, kind):
    """Those with a docstring of their own. One without only overrides its base's."""
    for attribute, member in vars(kind).items():
        documented = (callable(member) or hasattr(member, "__get__")) and member.__doc__
        if documented and not attribute.startswith("_") and not attribute.endswith("_request"):
            bound = getattr(kind, attribute)
            yield f"#### `{name}.{attribute}{signature(bound) if callable(bound) else ''}`"
            yield from markdown(inspect.cleandoc(member.__doc__))


def signature(function):
    """Without annotations, which print differently in each version of Python."""
    given = inspect.signature(function).parameters.values()
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in given if one.name != "self"]))


def markdown(docstring):
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring.replace("``", "`"), flags=re.MULTILINE)
    yield summary.strip()
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            yield f"```pycon\n{body.strip()}\n```"
        else:
            yield f"**{title}**"
            yield bullets(body) if title in LISTS else body.strip()


def bullets(body):
    lines = []
    for item in re.split(r"\n(?=\S)", body.strip()):
        head, _, text = item.partition("\n")
        name, _, kind = head.partition(" : ")
        label = f"`{name}` ({kind})" if kind else f"`{name}`"
        lines.append(f"- {label}: {' '.join(text.split())}" if text.strip() else f"- {label}")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")

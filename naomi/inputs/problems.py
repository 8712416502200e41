"""The error for bad input, and a way to gather many problems before raising it."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice
from typing import Any, Protocol

MAX_SHOWN = 20


class InputError(ValueError):
    """The inputs or options cannot be used.

    Attributes
    ----------
    problems : list of str
        One message for each problem found.
    """

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n".join([f"{len(self.problems)} problems:", *(f"- {problem}" for problem in self.problems)])


class _Items(Sized, Iterable[Any], Protocol):
    pass


class Problems(list[str]):
    """The problems found so far."""

    @contextmanager
    def gather(self) -> Iterator[None]:
        """Keep the problems that the block raises, and carry on after it."""
        try:
            yield
        except InputError as error:
            self.extend(error.problems)

    def add_each(self, source: str, items: _Items, describe: Callable[[Any], str]) -> None:
        """Describe the first few items of one kind of fault, and count the rest."""
        self.extend(describe(item) for item in islice(items, MAX_SHOWN))
        if len(items) > MAX_SHOWN:
            self.append(f"{source}: {len(items) - MAX_SHOWN:,} more like the last problem.")

    def raise_any(self) -> None:
        if self:
            raise InputError(self)


def place(source: str, row: object, column: str | None = None) -> str:
    """Where a fault is. The rows of a GeoJSON file are its features."""
    unit = "row (feature)" if source.lower().endswith("json") else "row"
    return f"{source}, {unit} {row}" + (f", column {column}" if column else "")


def quoted(value: object) -> str:
    """A user's value, made short and printable."""
    text = f"{value:.12g}" if isinstance(value, float) else str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Iterable[object], limit: int = 40) -> str:
    texts = [str(value) for value in values]
    rest = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest if texts else "none"


def cases(descriptions: Sequence[str], limit: int = 10) -> str:
    """Instances of one fault, each of which may hold commas. Empty if there are none."""
    rest = f"; and {len(descriptions) - limit:,} more" if len(descriptions) > limit else ""
    return "; ".join(descriptions[:limit]) + rest


def area_title(area_id: str, name: str) -> str:
    return area_id if name == area_id else f"{name} ({area_id})"


def suggestion(value: object, choices: Iterable[str]) -> str:
    by_folded = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(str(value).casefold()[:100], by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]}?" if close else ""


def choose_from(value: object, choices: Iterable[str]) -> str:
    """The sentences that end a message about a value that is not one of the choices."""
    choices = list(choices)
    return f"The choices are: {listed(choices)}.{suggestion(value, choices)}"

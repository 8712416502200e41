"""Runs several explorations of the hyperparameters side by side, so that their points share the lanes.

An explorer is a generator. It yields each place that it wants to see, is sent what is there, and returns its result.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.lanes import WIDTH
from elgm.engine.linalg.solvers import Factor
from elgm.errors import FitError
from elgm.inference.laplace.approximation import Laplace, Point
from elgm.inference.laplace.batches import Batch, batch_size
from elgm.inference.parallel.runner import Runner

_TOLERANCE = 1e-2


class Place(NamedTuple):
    theta: Floats
    start: Floats
    guide: Factor | None = None  # Without one, the start is a mode that was found before.


class Sight(NamedTuple):
    point: Point
    gradient: Floats  # Of the log density. It is empty unless gradients were asked for.


Result = TypeVar("Result")
Explorer = Generator[Place, Sight | None, Result]  # It is sent None where no mode can be found.


def explore(
    runner: Runner,
    function: Callable[..., Explorer[Result]],
    arguments: Sequence[tuple[object, ...]],
    label: str,
    gradients: bool = False,
) -> list[Result]:
    """The result of `function(laplace, *own)` for each of `arguments`."""
    # A few more than there are lanes keep them full.
    size = 3 * WIDTH // 2 if runner.problem.objective.suits_lanes else 1 + len(arguments) // 12
    parts = np.array_split(np.arange(len(arguments)), -(-len(arguments) // size)) if arguments else []
    tasks = [(function, [arguments[k] for k in part], gradients) for part in parts]
    return [result for part in runner.map(_run, tasks, 5 * len(arguments), label) for result in part]


def _run(
    laplace: Laplace, function: Callable[..., Explorer[Result]], arguments: list[tuple[object, ...]], gradients: bool
) -> list[Result]:
    explorers = [function(laplace, *own) for own in arguments]
    results: dict[int, Result] = {}
    waiting: dict[int, Place] = {}

    def send(number: int, sight: Sight | None) -> None:
        try:
            waiting[number] = explorers[number].send(sight)
        except StopIteration as end:
            results[number] = end.value

    for number in range(len(explorers)):
        send(number, None)
    while waiting:
        numbers = list(waiting)[: batch_size(laplace, len(waiting))]
        for number, sight in zip(numbers, _see(laplace, [waiting.pop(k) for k in numbers], gradients), strict=True):
            send(number, sight)
    return [results[number] for number in range(len(explorers))]


def _see(laplace: Laplace, places: list[Place], gradients: bool) -> list[Sight | None]:
    thetas, starts, guides = zip(*places, strict=True)
    batch = Batch(laplace, np.array(thetas), np.array(starts), guides)
    points = batch.search(_TOLERANCE, "a profile of the hyperparameters")
    return [
        None
        if isinstance(point, FitError)
        else Sight(point, (expansion or laplace.expand(point)).gradient if gradients else np.zeros(0))
        for point, expansion in zip(points, batch.expansions() if gradients else [None] * len(places), strict=True)
    ]

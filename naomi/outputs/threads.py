"""Work that releases the GIL, shared between threads."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
_TURN_SECONDS = 1e-4


def batches(n_items: int, size: int = 4) -> list[slice]:
    """Slices of a few items each, for work in which one item would not repay a task."""
    return [slice(start, start + size) for start in range(0, n_items, size)]


def in_threads(work: Callable[[Item], Result], items: Iterable[Item], n_threads: int) -> list[Result]:
    """The results in order. An error or Ctrl-C drops the items that have not begun."""

    def quietly(item: Item) -> Result:
        # Callers check their finished tables, where they can say which value is not finite.
        with np.errstate(all="ignore"):
            return work(item)

    if n_threads == 1:
        return list(map(quietly, items))
    pool = ThreadPoolExecutor(n_threads)
    try:
        return list(pool.map(quietly, items))
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(tasks: Sequence[Callable[[], object]], n_threads: int) -> Iterator[None]:
    """Do the tasks beside the block, or with one thread before it. However the block ends, they have ended too."""
    if n_threads == 1:
        for task in tasks:
            task()
        yield
        return
    # After each short call without the GIL, the thread would wait 5 ms for a block that holds it.
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_TURN_SECONDS)
    try:
        with ThreadPoolExecutor(n_threads) as pool:
            futures = [pool.submit(task) for task in tasks]
            yield
            for future in futures:
                future.result()
    finally:
        sys.setswitchinterval(usual)

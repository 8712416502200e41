"""Work that releases the GIL, shared between threads."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
_BATCH = 4
_TURN_SECONDS = 1e-4


def batches(n_items: int) -> list[slice]:
    """Slices of a few items each, for work in which one item would not repay a task."""
    return [slice(start, start + _BATCH) for start in range(0, n_items, _BATCH)]


def in_threads(work: Callable[[Item], Result], items: Iterable[Item], n_threads: int) -> list[Result]:
    """The results in order. An error or Ctrl-C drops the items that have not begun."""

    def quietly(item: Item) -> Result:
        # Callers check their finished tables, where they can say which value is not finite.
        with np.errstate(all="ignore"):
            return work(item)

    pool = ThreadPoolExecutor(n_threads)
    try:
        return list(pool.map(quietly, items))
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(work: Callable[[], object], n_threads: int) -> Iterator[None]:
    """Do `work` beside the block, or with one thread before it. However the block ends, `work` has ended too."""
    if n_threads == 1:
        work()
        yield
        return
    # After each short call without the GIL, the thread would wait 5 ms for a block that holds it.
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_TURN_SECONDS)
    try:
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(work)
            yield
            future.result()
    finally:
        sys.setswitchinterval(usual)

"""Work that releases the GIL, shared between threads."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")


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

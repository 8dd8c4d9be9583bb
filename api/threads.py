"""Spreading work over the cores, in order and in bounded memory."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

THREADS = min(os.cpu_count() or 1, 8)
"""For one stage of the host's work. More would wait for the memory or the interpreter."""


def ahead(
    work: Callable[[_Item], _Result], items: Iterable[_Item], threads: int = THREADS
) -> Generator[_Result, None, None]:
    """As `map`, but so many results are worked out while the caller uses the last. Close it."""
    items = iter(items)
    with ThreadPoolExecutor(threads) as pool:
        begun = deque(pool.submit(work, item) for item in itertools.islice(items, threads))
        while begun:
            result = begun.popleft().result()
            begun.extend(pool.submit(work, item) for item in itertools.islice(items, 1))
            yield result

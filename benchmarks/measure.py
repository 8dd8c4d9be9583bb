"""The unit of speed that the benchmarks share."""

import statistics
import time

import numpy as np


def pass_seconds() -> float:
    """The time of one multiplication over a dense field: the least a dense method's step costs."""
    field = np.ones((16655, 12621), np.float32)
    times = []
    for _ in range(5):
        start = time.perf_counter()
        field *= 1.0001
        times.append(time.perf_counter() - start)
    return statistics.median(times)

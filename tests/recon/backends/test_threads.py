"""Sharing one kernel's items among threads."""

import threading

import numba
import numpy as np
import pytest

from gapless.recon.backends.cpu.threads import claimed, reserve_cores, run, shared_kernel

CORES = numba.config.NUMBA_NUM_THREADS


@shared_kernel
def count_visits(queue, visits):
    for item in claimed(queue):
        visits[item] += 1


@pytest.mark.parametrize("cores", [1, 2, 7, 64])
def test_each_item_is_done_once_even_if_most_threads_never_come(cores):
    for items, batch in [(0, 1), (1, 16), (57, 1), (1000, 3), (100_003, 16)]:
        visits = np.zeros(items + 50, np.int64)
        with reserve_cores(CORES - cores):
            run(count_visits, items, batch, visits)
        assert visits.tolist() == [1] * items + [0] * 50


@pytest.mark.skipif(CORES < 2, reason="there is no other thread")
def test_another_threads_error_reaches_the_caller():
    caller, failed = threading.current_thread(), threading.Event()

    def fail_elsewhere(queue):
        if threading.current_thread() is not caller:
            failed.set()
            raise MemoryError
        assert failed.wait(60)

    with pytest.raises(MemoryError):
        run(fail_elsewhere, 1000, 1)

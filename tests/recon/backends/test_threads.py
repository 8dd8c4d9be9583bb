"""Sharing one kernel's items among threads."""

import threading

import numpy as np
import pytest

from gapless.recon.backends.cpu import threads
from gapless.recon.backends.cpu.threads import claimed, run, shared_kernel


@shared_kernel
def count_visits(queue, visits):
    for item in claimed(queue):
        visits[item] += 1


@pytest.mark.parametrize("cores", [1, 2, 7, 64])
def test_each_item_is_done_once_even_if_most_threads_never_come(monkeypatch, cores):
    threads._offers()  # with the machine's own number of threads
    monkeypatch.setattr(threads, "_CORES", cores)
    for items, batch in [(0, 1), (1, 16), (57, 1), (1000, 3), (100_003, 16)]:
        visits = np.zeros(items + 50, np.int64)
        run(count_visits, items, batch, visits)
        assert visits.tolist() == [1] * items + [0] * 50


@pytest.mark.skipif(threads._CORES < 2, reason="there is no other thread")
def test_another_threads_error_reaches_the_caller():
    caller, failed = threading.current_thread(), threading.Event()

    def fail_elsewhere(queue):
        if threading.current_thread() is not caller:
            failed.set()
            raise MemoryError
        assert failed.wait(60)

    with pytest.raises(MemoryError):
        run(fail_elsewhere, 1000, 1)

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gapless.drivers.streaming.priority import raise_thread_priority

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads a thread's niceness")


def niceness():
    return os.getpriority(os.PRIO_PROCESS, threading.get_native_id())


def test_only_the_calling_thread_is_hurried_and_only_if_allowed():
    usual = niceness()
    with ThreadPoolExecutor(1) as pool:
        allowed, hurried = pool.submit(lambda: (raise_thread_priority(), niceness())).result()
    assert hurried == (min(usual, -10) if allowed else usual)
    assert niceness() == usual


def test_a_refusal_is_no_error(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "setpriority", refuse)
    assert not raise_thread_priority()

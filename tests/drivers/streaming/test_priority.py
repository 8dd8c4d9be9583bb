import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gapless.drivers.streaming.priority import raise_thread_priority

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads a thread's niceness")


def niceness():
    return os.getpriority(os.PRIO_PROCESS, threading.get_native_id())


def test_only_the_calling_thread_is_raised(monkeypatch):
    usual, calls = niceness(), []
    monkeypatch.setattr(os, "setpriority", lambda *arguments: calls.append(arguments))
    with ThreadPoolExecutor(1) as pool:
        allowed, thread = pool.submit(
            lambda: (raise_thread_priority(), threading.get_native_id())
        ).result()
    assert (allowed, calls) == (True, [(os.PRIO_PROCESS, thread, min(usual, -10))])


def test_a_refusal_is_no_error(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "setpriority", refuse)
    assert not raise_thread_priority()

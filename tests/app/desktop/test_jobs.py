import logging
import threading

from gapless.app.desktop.jobs import Jobs


def test_jobs_run_in_turn_past_errors_and_only_the_last_in_line_is_superseded(caplog):
    jobs, gate, done = Jobs(), threading.Event(), []
    jobs.submit("Waiting", lambda _: gate.wait())
    jobs.submit("Dividing", lambda _: 1 / 0)
    for name, value in (("start", 1), ("stop", 2), ("start", 3), ("start", 4)):
        jobs.submit(name, lambda _, value=value: done.append(value), supersede=True)
    gate.set()
    jobs.wait()
    assert done == [1, 2, 4]
    assert "Dividing failed (ZeroDivisionError" in caplog.text


def test_a_cancelled_job_stops_at_its_next_report(caplog):
    caplog.set_level(logging.INFO, "gapless")
    jobs, steps = Jobs(), []

    def work(progress):
        for step in range(5):
            progress("Counting", step, 5)
            steps.append(step)
            if step == 2:
                jobs.cancel()

    jobs.submit("The count", work)
    jobs.wait()
    assert steps == [0, 1, 2]
    assert "The count was cancelled" in caplog.text


def test_cancelling_all_drops_what_waits_and_wait_covers_what_a_job_queues():
    jobs, began, gate, done = Jobs(), threading.Event(), threading.Event(), []

    def first(_):
        began.set()
        gate.wait()
        jobs.submit("Tidying", lambda _: 3).add_done_callback(lambda f: done.append(f.result()))

    jobs.submit("First", first)
    waiting = jobs.submit("Second", done.append)
    began.wait()
    jobs.cancel_all()
    assert (waiting.cancelled(), jobs.current.name) == (True, "First")
    gate.set()
    jobs.wait()
    assert (done, jobs.current) == ([3], None)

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
    assert jobs.wait(60)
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
    assert jobs.wait(60)
    assert steps == [0, 1, 2]
    assert "The count was cancelled" in caplog.text

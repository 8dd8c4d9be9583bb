import logging
from types import SimpleNamespace

import pandas as pd
import pytest

from gapless.app.desktop import messages
from gapless.app.desktop.messages import Inbox
from gapless.app.review import corrections as saving
from gapless.app.review.session import ReviewSession
from gapless.tracking import load_results
from support.experiments import write_results


@pytest.fixture
def inbox():
    inbox = Inbox()
    inbox.listen()
    yield inbox
    inbox.stop_listening()


def test_a_failed_save_is_tried_again_after_leaving_and_on_another_day(
    tmp_path, inbox, monkeypatch
):
    def problems():
        return [each.text for each in inbox.current() if each.level >= logging.ERROR]

    def work_until_idle():
        clock.now_s += 60
        session.save_if_due()
        corrections.jobs.wait()

    def hold_the_table():
        table.unlink()
        (table / "held").mkdir(parents=True)  # cannot be replaced, like a spreadsheet's file

    def let_go():
        (table / "held").rmdir()
        table.rmdir()

    clock = SimpleNamespace(now_s=0)
    for module in (saving, messages):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    folder, session = write_results(tmp_path / "results", numbers=range(3)), ReviewSession()
    table = folder / "summary.csv"
    session.open_now(folder)
    corrections = session.opened.corrections
    hold_the_table()
    corrections.edit(lambda results: results.delete(1))
    work_until_idle()
    work_until_idle()
    (said,) = problems()
    assert "summary.csv" in said
    assert "summary.csv" in session.why_unsaved()

    session.open_now(folder / "reconstruction.ome.zarr")
    let_go()
    work_until_idle()
    assert list(pd.read_csv(table)["particle"]) == [0, 2]
    assert not problems()

    load_results(folder).delete(2)  # as if the window had been closed with the file held
    session.open_now(folder)
    session.close()
    assert list(pd.read_csv(table)["particle"]) == [0]

import json

import numpy as np
import pytest

from gapless import GaplessError
from gapless.app.cli.console import print_metrics, progress_bars
from gapless.app.pipelines.report_file import check_report, write_report

FIGURES = {"frames_acquired": np.int64(3), "latency_ms": float("nan")}


def test_json_holds_numbers_as_numbers_and_no_nan(tmp_path, capsys):
    print_metrics(FIGURES, as_json=True)
    write_report(tmp_path / "new" / "r.json", FIGURES)
    for text in capsys.readouterr().out, (tmp_path / "new" / "r.json").read_text():
        assert json.loads(text).items() >= {("frames_acquired", 3), ("latency_ms", None)}


def test_a_report_that_could_not_be_written_is_refused_before_the_run(tmp_path):
    (tmp_path / "notes").touch()
    with pytest.raises(GaplessError, match="is a file"):
        check_report(tmp_path / "notes" / "today" / "r.json", overwrite=False)


def test_brackets_in_a_stages_name_are_shown(capsys):
    with progress_bars() as progress:
        progress("Measuring [red].zarr", 1, 1)
    assert "[red].zarr" in capsys.readouterr().err

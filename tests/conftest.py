import os
import shutil
from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import settings

from gapless.app.cli import OUR_FAULT, run
from gapless.logs import FOLDER_VARIABLE, log_path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
# The tests install CuPy, which would make every command say that it found no GPU.
if not shutil.which("nvidia-smi"):
    os.environ.setdefault("CUDA_VISIBLE_DEVICES", "-1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_log_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(FOLDER_VARIABLE, str(tmp_path_factory.mktemp("log")))
        yield


@pytest.fixture
def gapless(capsys):
    """Run a command line in this process; the result has `status`, `out` and `err`."""

    def run_command(*arguments):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert status != OUR_FAULT, log_path().read_text("utf-8")[-6000:]
        return SimpleNamespace(status=status, out=out, err=err)

    return run_command


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share its fixtures, so they go to one worker. So do all that open a window:
    a screen has one keyboard focus, which two workers would take from each other."""
    for item in items:
        on_screen = item.path.parent.name == "launch" or "qtbot" in item.fixturenames
        group = "screen" if on_screen else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))


def pytest_terminal_summary(terminalreporter):
    passed = terminalreporter.stats.get("passed", [])
    places = Counter(dict(report.user_properties).get("gpu") for report in passed)
    for place, count in places.items():
        if place:
            terminalreporter.write_line(f"{count} tests of the CUDA back end passed on {place}.")


def pytest_ignore_collect(collection_path, config):
    """`-p no:pytest-qt` leaves the window's tests out, for systems on which Qt does not load."""
    return (collection_path.name == "gui" and config.pluginmanager.is_blocked("pytest-qt")) or None

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from gapless.jit import kernel
from gapless.recon.backends.cpu.threads import shared_kernel

ROOT = Path(__file__).parents[1]
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]


def source_files():
    for package, folder in SETUP["package-dir"].items():
        for path in (ROOT / folder).rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith("."):
                yield ".".join([package, *path.relative_to(ROOT / folder).parts[:-1]]), path


def test_a_wheel_gets_every_package():
    """An editable install finds a package that the list lacks; a wheel does not."""
    assert {package for package, _ in source_files()} == set(SETUP["packages"])


def test_a_wheel_gets_every_data_file():
    patterns = ["*.py", *SETUP["package-data"]["*"]]
    assert [path for _, path in source_files() if not any(map(path.match, patterns))] == []


def test_help_imports_nothing_heavy():
    code = "import sys; from gapless.app.cli import run; run(['--help']); print(*sys.modules)"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    modules = set(result.stdout.splitlines()[-1].split())
    assert "gapless.app.cli.commands.live" in modules
    assert not modules & {"numpy", "pydantic", "pandas", "numba", "qtpy"}


def test_a_cached_kernel_is_compiled_again_when_an_upgrade_changes_only_its_helper(tmp_path):
    (tmp_path / "gapless_kernel.py").write_text(
        "from gapless.jit import kernel\n"
        "from gapless_helper import helper\n"
        "@kernel\n"
        "def answer(): return helper()\n"
    )
    code = "from gapless_kernel import answer; print(answer(), len(answer.stats.cache_hits))"
    said = []
    for value in (1, 1, 22):
        (tmp_path / "gapless_helper.py").write_text(
            f"from gapless.jit import inlined\n@inlined\ndef helper(): return {value}\n"
        )
        said.append(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).split())
    assert said == [[b"1", b"0"], [b"1", b"1"], [b"22", b"0"]]


@pytest.mark.parametrize("compiler", [kernel, shared_kernel])
def test_a_kernel_runs_where_no_folder_can_hold_its_cache(compiler, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError

    def doubled(value):
        return 2 * value

    with monkeypatch.context() as read_only:
        read_only.setattr(os, "makedirs", refuse)
        doubled = compiler(doubled)
    assert doubled(2) == 4

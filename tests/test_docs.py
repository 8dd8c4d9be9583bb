"""The manual's examples run, each page's in order in an empty folder."""

import ast
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
EXAMPLES = DOCS.with_name("examples")


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in sorted(DOCS.glob("*.md")) if blocks(page, "python")],
    ids=lambda p: p.stem,
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_each_example_script_runs(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout


def test_troubleshooting_quotes_real_messages():
    page = (DOCS / "troubleshooting.md").read_text(encoding="utf-8")
    quotes = re.findall(r'^\| "(.*?)"', page, re.MULTILINE)
    packages = ("api", "app", "drivers", "optics", "recon", "storage", "tracking")
    texts = [
        node.value
        for package in packages
        for path in DOCS.with_name(package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    assert len(quotes) > 20
    assert [quote for quote in quotes if not any(quote in text for text in texts)] == []


def test_the_first_experiment_runs(gapless, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = DOCS / "first-experiment.md"
    Path("small.toml").write_text(*blocks(page, "toml"), encoding="utf-8")
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert program == "gapless"
        result = gapless(*arguments)
        assert result.status == 0, (line, result.err)
    assert Path("results/report.html").stat().st_size > 10_000
    assert Path("worms.mp4").exists()

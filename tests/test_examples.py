"""Run the worked examples from the docs' own text, and check the output that the docs show."""

import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hdclust_gpu as hd
from hdclust_gpu.cli import app

ROOT = Path(__file__).parents[1]


def blocks(text):
    return re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)


def run(text, capsys, names):
    printed = ""
    for language, block in blocks(text):
        if language == "python":
            exec(block, names)
            printed = capsys.readouterr().out
        elif language == "sh":
            program, *arguments = shlex.split(block)
            ran = CliRunner().invoke(app, arguments, catch_exceptions=False)
            assert (program, ran.exit_code) == ("hdclust", 0)
            printed = ran.stdout
        else:
            shown = ".*".join(re.escape(part.strip()) for part in block.split("..."))
            assert re.fullmatch(shown, printed.strip(), re.DOTALL), printed


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("place", "script", "folder", "needs"),
    [
        (1, "bulk.py", "bulk", "pandas"),
        (2, "single_cell.py", "cells", "anndata"),
        (3, "cytometry.py", "tube", "flowio"),
    ],
)
def test_example_runs_and_prints_what_the_docs_show(place, script, folder, needs, capsys):
    pytest.importorskip(needs)
    section = (ROOT / "docs" / "examples.md").read_text().split("\n## ")[place]
    assert blocks(section)[0] == ("python", (ROOT / "examples" / script).read_text())

    run(section, capsys, {})

    assert "<img" in Path(folder, "report.html").read_text(encoding="utf-8")
    if place == 1:
        snippet = (ROOT / "docs" / "report.md").read_text()
        run(snippet, capsys, {"hd": hd, "result": hd.load_result(folder)})
        assert Path("clusters.pdf").stat().st_size > 0

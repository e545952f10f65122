"""The manual is true: its code runs and prints what it shows, and its flags and links exist.

A page's blocks run in order, in an empty folder. A `text` block is the output of the one before,
with `...` for what is left out. Blocks after `<!-- slow -->` run if HDCLUST_SLOW_DOCS is set, and
those after `<!-- needs a GPU -->` never. Of shell blocks, the `hdclust` commands are run.
"""

import inspect
import os
import re
import shlex
import textwrap
from pathlib import Path

import pytest
import typer.main

import hdclust_gpu as hd
from hdclust_gpu import methods
from hdclust_gpu.cli import app
from tests.cli.test_commands import hdclust

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
}
BLOCK = re.compile(r"(?ms)^(?:<!-- ([\w ]+) -->\n)?```(python|sh|text)\n(.*?)```")
PUBLIC = {
    prefix + name: getattr(space, name)
    for prefix, space in (("", hd), ("plots.", hd.plots), ("datasets.", hd.datasets))
    for name in space.__all__
    if callable(getattr(space, name))
}
# These rest on no publication.
UNCITED = re.compile(
    r"plots\.(?!tsne)|datasets\.make_(counts|noise|planted)$|read_matrix|load_result"
)
# Users receive these, and never call them.
RECEIVED = "Result", "SigClustResult", "Dataset", "InputError", "BackendError", "HdclustWarning"


@pytest.fixture
def _empty_folder(tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    registered = list(methods.METHODS)
    yield
    methods.METHODS[:] = registered
    plt.close("all")


@pytest.mark.usefixtures("_empty_folder")
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "\n```python" in text])
def test_a_page_runs_and_prints_what_it_shows(page, capsys):
    wanted = ("", "slow") if os.environ.get("HDCLUST_SLOW_DOCS") else ("",)
    names, printed = {}, ""
    for mark, language, block in BLOCK.findall(PAGES[page]):
        if mark not in wanted:
            continue
        if language == "python":
            exec(block, names)
            printed = capsys.readouterr().out
        elif language == "sh":
            for line in re.findall(r"^hdclust (?!doctor)(.*)", block, re.MULTILINE):
                ran = hdclust(*shlex.split(line, comments=True))
                assert ran.exit_code == 0, ran.stderr
                printed = ran.stdout
        else:
            shown = ".*".join(re.escape(part.strip()) for part in block.split("..."))
            assert re.fullmatch(shown, printed.strip(), re.DOTALL), printed


@pytest.mark.usefixtures("_empty_folder")
def test_commands_in_the_text_lack_only_their_file():
    commands = re.findall(r"`hdclust (\w+ FILE [^`]*)`", "".join(PAGES.values()))
    assert len(commands) > 5
    for command in commands:
        assert "no file or folder 'FILE'" in hdclust(*command.split()).stderr, command


def test_the_manual_names_every_flag_and_no_other():
    commands = typer.main.get_command(app).commands.values()
    flags = [{*p.opts, *p.secondary_opts} for command in commands for p in command.params]
    text = "".join(text for page, text in PAGES.items() if page != "docs/kernels.md")
    named = set(re.findall(r"(?<=[` ])--?[a-z][a-z-]*", text))
    assert [names for names in flags if not names & named] == [
        *[{"files"}] * 3,
        {"result"},
        {"files"},
    ]
    benchmarks = "".join(path.read_text() for path in (ROOT / "bench").glob("*.py"))
    foreign = {"--help", "--gpus", *re.findall(r'add_argument\("(--\w+)', benchmarks)}
    assert {name for name in named if name.startswith("--")} <= foreign.union(*flags)


def test_the_readme_links_to_every_page_and_tests_as_ci_does():
    links = set(re.findall(r"\]\((docs/[^)#]+)", PAGES["README.md"]))
    assert [link for link in links if not (ROOT / link).exists()] == []
    assert PAGES.keys() - links == {"README.md", "docs/index.md"}
    assert (ROOT / ".ci" / "run").read_text().splitlines()[-1] in PAGES["README.md"].splitlines()


def test_the_api_page_lists_every_public_name():
    assert set(re.findall(r"^   ([\w.]+)$", PAGES["docs/api.md"], re.MULTILINE)) == set(PUBLIC)


def sections(callable_):
    parts = re.split(r"^([A-Z][\w ]+)\n-{3,}\n", inspect.getdoc(callable_), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def undescribed(callable_):
    listed = textwrap.dedent(sections(callable_).get("Parameters", ""))
    described = ", ".join(re.findall(r"^(\w[\w, ]*?)(?: : .*)?\n {4}\S", listed, re.MULTILINE))
    return set(inspect.signature(callable_).parameters) - {"self"} ^ {*described.split(", ")} - {""}


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in RECEIVED])
def test_a_public_callable_is_documented_in_full(name):
    """CI runs the examples as doctests."""
    found = sections(PUBLIC[name])
    assert not undescribed(PUBLIC[name])
    assert ">>>" in found["Examples"]
    assert found["See Also"].strip()
    assert UNCITED.match(name) or re.search(r"\(\d{4}\)", found["References"])


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_a_public_method_describes_its_parameters(name):
    ours = [
        method
        for called, method in inspect.getmembers(PUBLIC[name], inspect.isfunction)
        if not called.startswith("_") and method.__module__.startswith("hdclust_gpu")
    ]
    assert {method.__name__: left for method in ours if (left := undescribed(method))} == {}

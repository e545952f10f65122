import os
import re
import subprocess
import sys
from base64 import b64decode
from html import escape
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import pytest

from hdclust_gpu.findings import Split
from hdclust_gpu.report.page import render, render_card
from hdclust_gpu.report.words import answer
from tests.report import made

FEATURES = ["heatmap", "scores", "histograms"]
UNTESTED = (Split(-1, (0,), (), (3, 0), "too small", "none"),)
#: How each page's findings are made, its sections before the methods, and its number of figures.
CASES = {
    "awkward": (made.awkward, ["samples", "splits", "names", *FEATURES, "comparison"], 18),
    "large": (made.large, ["samples", "support", "splits", *FEATURES, "comparison"], 17),
    "tiny": (lambda: made.findings((3,), 1, tests=UNTESTED), ["samples", "splits", *FEATURES], 5),
    "noise": (lambda: made.findings((), 2, n_noise=50, method="spc"), ["samples", *FEATURES], 6),
    "screening": (lambda: made.screening(n_features=2), [*FEATURES[1:], "samples", "heatmap"], 6),
}
#: For each image, the share of its pixels that are neither blank nor white.
INKED = """() => [...document.images].map(image => {
    const context = new OffscreenCanvas(200, 200).getContext("2d");
    context.drawImage(image, 0, 0, 200, 200);
    const pixels = new Uint32Array(context.getImageData(0, 0, 200, 200).data.buffer);
    return pixels.filter(pixel => pixel != 0 && pixel != 0xffffffff).length / pixels.length;
})"""


@pytest.fixture(scope="module")
def pages():
    return {name: render(make()) for name, (make, _, _) in CASES.items()}


@pytest.mark.parametrize("case", CASES)
def test_in_a_browser(case, pages, browser, tmp_path):
    make, sections, n_figures = CASES[case]
    file = tmp_path / "report.html"
    file.write_text(pages[case], encoding="utf-8")
    problems, requests = [], []
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        for event in "console", "pageerror", "dialog", "requestfailed":
            page.on(event, lambda problem: problems.append(problem))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(file.as_uri())

        headline, *lines = answer(make())
        assert page.inner_text("h1") == headline
        assert page.locator("#answer li").all_text_contents() == lines
        found = page.eval_on_selector_all("section", "all => all.map(section => section.id)")
        assert found == [*sections, "methods"]
        assert page.locator("script").count() == 2  # The explorer and its data.
        assert page.locator("#map").is_visible()
        inked = page.evaluate(INKED)
        assert len(inked) == n_figures
        assert min(inked) > 0.005
        for width in 1300, 360:
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]


def test_names_stay_text_in_the_page_and_its_figures(pages):
    html = pages["awkward"]
    assert html.count("<script") == html.count("</script") == 2
    assert "<img src=x" not in html
    assert html.replace("\n", "").isprintable()
    drawn = set()
    for source in re.findall(r"svg\+xml;base64,([^\"]+)", html):
        tree = ElementTree.fromstring(b64decode(source))
        drawn |= {node.text for node in tree.findall(".//{*}text")}
    for name in ["=1+1", "[red]", "$x_$", made.AWKWARD_NAMES[6], "{{ 7*7 }} &amp;"]:
        assert escape(name) in html
        assert name in drawn
    assert "<script>alert(1)</script>" in drawn


def test_a_large_result_gives_a_small_page(pages):
    assert len(pages["large"]) < 3_100_000
    assert f"5,000 of {len(made.large().labels):,} are drawn" in pages["large"]


def test_the_page_shows_each_groups_support_the_least_sure_first():
    found = made.with_support(made.hierarchy(n_features=1), [1, 0.5, 0.95], [0.8, 0.5, 0.3, 0.95])
    html = render(found)
    section = html[html.index('id="support"') : html.index('id="splits"')]
    rows = [
        re.sub("<.*?>", " ", row).split() for row in re.findall(r"(?s)<tr><td>.*?</tr>", section)
    ]
    assert [row[0] for row in rows] == ["1", "2", "0", "s2", "s1", "s0", "s3"]
    assert rows[3] == ["s2", "20", "0.30", "s3", "4.0"]
    assert ">not shown to be separate<" in html
    assert ">overlapping<" not in html
    assert "<td>0.50</td>" in render_card(found)


def test_the_users_style_neither_reaches_the_page_nor_is_changed(pages):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "svg.image_inline": False}):
        before = matplotlib.rcParams.copy()
        assert render(CASES["tiny"][0]()) == pages["tiny"]
        assert dict.__eq__(matplotlib.rcParams, before)


def test_page_is_drawn_silently_without_a_home_a_backend_or_pyplot(tmp_path):
    (tmp_path / "file").touch()  # Nothing can be made below a file, not even by root.
    script = """
import os, sys
from hdclust_gpu.report.page import render, render_card
from tests.report.made import findings
render_card(findings())
assert "matplotlib" not in sys.modules
assert "<img" in render(findings((3,), 1))
assert "matplotlib.pyplot" not in sys.modules and os.environ["MPLBACKEND"] == "absent"
"""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("MPL", "XDG"))}
    environment |= {"HOME": str(tmp_path / "file" / "home"), "MPLBACKEND": "absent"}
    ran = subprocess.run(
        [sys.executable, "-c", script],
        env=environment,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert (ran.returncode, ran.stderr) == (0, "")


def test_card_is_small_and_escaped():
    card = render_card(made.awkward())
    assert "<script" not in card
    assert "&lt;script&gt;" in card
    assert "Caution" in card
    many = render_card(made.findings([5] * 100))
    assert "and 88 smaller clusters" in many
    assert len(many) < 5000
    assert "s0, s2</td>" in render_card(made.hierarchy())
    assert "(+2.0, q = 0.012)" in render_card(made.hierarchy())
    assert "KS score</th>" in render_card(made.screening())

"""The page's controls, as a reader uses them in Chromium."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hdclust_gpu.labels import Tree
from hdclust_gpu.report.groups import PALETTE
from hdclust_gpu.report.page import render
from tests.report import made

#: The colour of the map a little inside its upper right corner, where sample 5 lies alone.
CORNER = """map => "#" + [...map.getContext("2d").getImageData(map.width - 14, 14, 1, 1).data]
    .slice(0, 3).map(value => value.toString(16).padStart(2, "0")).join("").toUpperCase()"""


@pytest.fixture(scope="module")
def found():
    found = made.hierarchy(n_features=4)
    found = made.with_support(found, [1, 0.5, 0.95], [0.8, 0.5, 0.95, 0.95])
    known = np.array(["T", "B", "NK", "DC"])[found.subclusters]
    found = made.with_columns(found, known=known, support=np.where(np.arange(100) == 5, 0.5, 1))
    found.sketch.tsne[5], found.sketch.values[5, 1] = (40, 40), 99
    found.sketch.annotations.update(age=list(range(100)), sex=["f", "m", "f", None] * 25)
    pieces = 2 * found.subclusters + (np.arange(100) % 3 == 0)
    merges = np.array([[0, 1], [2, 3], [5, 4], [6, 7], [1, 4], [3, 6], [0, 7]])
    return replace(found, tree=Tree(pieces, merges))


@pytest.fixture(scope="module")
def html(found):
    return render(found)


@contextmanager
def opened(browser, html, **options):
    problems = []
    with browser.new_context(offline=True, **options) as context:
        page = context.new_page()
        for event in "console", "pageerror", "dialog", "requestfailed":
            page.on(event, lambda problem: problems.append(problem))
        page.set_content(html)
        yield page
    assert problems == []


def corner(page):
    return {"x": page.locator("#map").bounding_box()["width"] - 16, "y": 14}


def chips(page):
    return page.locator("#legend button").all_inner_texts()


def test_every_colouring_colours_the_map(browser, found, html):
    with opened(browser, html) as page:
        assert page.locator("#colouring option").all_text_contents() == [
            *("Cluster", "Subcluster", "Any number of groups", "Support"),
            *("Known class", "age", "sex", "g0", "g1", "g2", "g3"),
        ]
        assert page.eval_on_selector("#map", CORNER) == PALETTE[found.labels[5]]
        page.select_option("#colouring", label="Subcluster")
        assert chips(page) == ["s0", "s1", "s2", "s3"]
        page.select_option("#colouring", label="sex")
        assert chips(page) == ["f", "m", "no label"]
        assert page.eval_on_selector("#map", CORNER) == PALETTE[1]
        assert not page.locator("#scale").is_visible()
        for label, darkest in ("Support", True), ("g1", True), ("age", False):
            page.select_option("#colouring", label=label)
            assert (page.eval_on_selector("#map", CORNER) == "#67001F") == darkest
        assert (page.inner_text("#low"), page.inner_text("#high")) == ("0", "99")


def test_any_number_of_groups_is_numbered_as_the_tree_cuts_it(browser, found, html):
    with opened(browser, html) as page:
        page.select_option("#colouring", label="Any number of groups")
        assert len(chips(page)) == found.n_clusters
        for k in 1, 2, 5, 8:
            page.fill("#k", str(k))
            labels = found.tree.cut(k)
            page.locator("#map").click(position=corner(page))
            assert len(chips(page)) == k
            assert page.inner_text("#panel h3") == f"Group {labels[5]} of {k}"
            assert page.locator("#panel dd").first.inner_text() == str((labels == labels[5]).sum())
        page.fill("#k", "900")
        page.press("#k-slider", "ArrowLeft")
        assert (len(chips(page)), page.input_value("#k")) == (7, "7")


def test_a_group_tells_its_markers_neighbour_test_and_cautions(browser, found, html):
    with opened(browser, html) as page:
        page.locator("#map").hover(position=corner(page))
        cluster, subcluster, known = found.samples.loc[5, ["cluster", "subcluster", "known"]]
        note = f"5 \u00b7 Cluster {cluster} \u00b7 Subcluster s{subcluster} \u00b7 {known}"
        assert page.inner_text("#tip") == note
        page.locator("#legend button").nth(1).click()
        text = page.inner_text("#panel")
        for part in "30 (30%)", "0.50", "might not find", "Cluster 2, 4.0 SD", "1 vs 2", "B (100%)":
            assert part in text
        assert page.locator("#panel .histogram path").count() == 2
        page.click("#panel .marker button")
        assert page.locator("#colouring option:checked").text_content() == "g1"
        assert page.inner_text("#panel") == text
        page.click("#panel dd button")
        assert page.inner_text("#panel h3") == "Cluster 2"


def test_the_keyboard_alone_explores_a_page_as_wide_as_a_phone(browser, html):
    with opened(browser, html, viewport={"width": 360, "height": 700}) as page:
        page.focus("#colouring")
        for key in "ArrowDown", "Tab", "ArrowLeft":
            page.keyboard.press(key)
        assert page.inner_text("#panel h3") == "Subcluster s3"
        for key in "Tab", "Tab", "Enter":
            page.keyboard.press(key)
        assert page.locator('#legend [aria-pressed="true"]').all_inner_texts() == ["s1"]
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.keyboard.press("Escape")
        assert page.locator("#panel h3").count() == 0


def test_without_scripts_and_in_print_the_maps_and_tables_stand_in(browser, html):
    for scripts in False, True:
        with opened(browser, html, java_script_enabled=scripts) as page:
            assert page.locator('img[alt*="coloured by"]:visible').count() == 3 * (not scripts)
            page.emulate_media(media="print" if scripts else "screen")
            assert page.locator('img[alt*="coloured by"]:visible').count() == 3
            assert not page.locator("#explorer").is_visible()
            assert page.locator(".splits .histogram:visible").count() == 3
            assert page.locator(".record").is_visible() == scripts  # Print unfolds everything.


def test_hostile_names_stay_text(browser):
    found = made.awkward()
    names = [*made.AWKWARD_NAMES, "</script><!--"]
    found.sketch.annotations.update({name: [name, "b", "c"] * 20 for name in names})
    found = replace(found, samples=found.samples.assign(sample=pd.Series([names[0]] * 60)))
    with opened(browser, render(found), viewport={"width": 360, "height": 700}) as page:
        titles = page.locator("#colouring option").all_text_contents()
        assert {"<script>alert(1)</script>", "</script><!--", '"><img src=x>'} <= set(titles)
        shown = page.evaluate(
            """() => [...colouring.options].map(option => {
                colouring.value = option.value;
                colouring.dispatchEvent(new Event("change"));
                return [...legend.children].map(chip => (chip.click(), {
                    text: panel.innerText, width: document.documentElement.scrollWidth,
                    made: explorer.querySelectorAll("img, script").length,
                }));
            }).flat()"""
        )
        assert {each["made"] for each in shown} == {0}
        assert max(each["width"] for each in shown) <= 360
        assert any(each["text"].startswith('"><img src=x>') for each in shown)

"""The methods paragraph says what was done, and credits a paper only with what is in it."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import hdclust_gpu as hd
from hdclust_gpu.methods import REFERENCES
from hdclust_gpu.report.methods import describe_methods
from tests.report import made


def paragraph_of(method, **options):
    settings = {"alpha": 0.05, "options": options}
    return describe_methods(made.with_record(made.findings(method=method), settings=settings))[0]


@pytest.mark.parametrize(
    ("method", "options", "ours"),
    [
        ("shc", {}, "Unlike the published test"),
        ("ifpca", {}, "Unlike the published test"),
        ("isspc", {"refine": True}, "a refinement"),
        ("isspc", {"refine": False}, "assignment in blocks"),
        ("spc", {}, "penalised likelihood"),
        ("cosci", {"ties": "spread"}, "spreading of tied values"),
    ],
)
def test_our_additions_are_owned_unless_they_were_left_out(method, options, ours):
    assert ours in paragraph_of(method, **options)
    published = paragraph_of(method, **options, published=True)
    assert ours not in published
    assert "as published" in published


def test_an_addition_that_is_off_is_not_claimed():
    assert "refinement" not in paragraph_of("isspc", refine=False)


def test_a_family_wise_rate_is_claimed_only_where_testing_stops_at_a_failure():
    assert "family-wise error rate of 0.05" in paragraph_of("shc")
    assert "no family-wise error rate is claimed" in paragraph_of("ifpca")


@pytest.mark.parametrize(
    ("fields", "options", "cited"),
    [
        ({"tests": (made.split((0,), (1, 2), details={}),)}, {}, "Langsrud"),
        ({"method": "ifpca"}, {"threshold": "hc"}, "Donoho Huang Jin Kimes Liu"),
        ({"method": "ifpca"}, {"threshold": 1.0}, "Huang Jin Kimes Liu"),
        ({"method": "cosci", "score": "COSCI"}, {}, "Banerjee Huang Jin Kimes Liu"),
        ({"method": "scamp"}, {}, "Greene Hartigan"),
        ({"method": "spc"}, {}, "Marchetti"),
        ({"method": "isspc"}, {}, "Marchetti Marchetti"),
        ({"method": "shc"}, {}, "Huang Kimes Liu"),
        (
            {"method": "dip", "task": "screen", "score": "dip", "tests": ()},
            {},
            "Benjamini Hartigan",
        ),
    ],
)
def test_methods_cite_just_what_was_used(fields, options, cited):
    found = made.with_record(
        made.findings(**{"method": "rotation"} | fields),
        settings={"alpha": 0.01, "options": options},
    )
    paragraph, references = describe_methods(found)
    assert [reference.split()[0] for reference in references] == cited.split()
    assert "log2(1 + x)" in paragraph
    assert ("0.01" in paragraph) == bool(found.tests)


def test_steps_that_a_run_never_reached_are_not_told():
    assert "neighbour graphs" in describe_methods(made.hierarchy())[0]
    whole = replace(made.one_cluster(), method="hierarchy")
    assert "No split was significant" in describe_methods(whole)[0]
    assert "neighbour graphs" not in describe_methods(whole)[0]
    untested = replace(made.one_cluster(verdict="not tested"), method="hierarchy")
    assert "without a test, since the samples hardly differ" in describe_methods(untested)[0]
    assert "valley" not in describe_methods(untested)[0]


def test_each_reference_fits_its_citation():
    for citation, reference in REFERENCES.items():
        author, *_, year = citation.split()
        assert reference.startswith(author)
        assert f"({year})" in reference


@pytest.mark.parametrize("compensate", [None, True, False])
def test_methods_tell_of_compensation(tmp_path, compensate):
    flowio = pytest.importorskip("flowio")
    events = np.random.default_rng(0).lognormal(7, 1, 200)
    with (tmp_path / "tube.fcs").open("wb") as file:
        spill = {"spillover": "2,FL1-A,FL2-A,1,0.1,0.2,1"}
        flowio.create_fcs(file, events, ["FL1-A", "FL2-A"], metadata_dict=spill)
    tube = hd.read_matrix(tmp_path / "tube.fcs", compensate=compensate)
    paragraph, _ = describe_methods(hd.discover(tube, method="shc", options={"n_sim": 10}))
    assert ("compensated" in paragraph) == (compensate is not False)


@pytest.mark.parametrize(("shift", "told"), [(0, "We gave SCAMP"), (12, "We kept 3 of the 60")])
def test_methods_tell_how_wide_data_was_narrowed_for_scamp(shift, told):
    X = np.random.default_rng(0).normal(size=(80, 60))
    X[:40, :3] += shift
    with warnings.catch_warnings(action="ignore", category=hd.HdclustWarning):
        found = hd.discover(X, method="scamp", options={"n_iter": 1}, n_jobs=1, random_state=0)
    assert told in describe_methods(found)[0]

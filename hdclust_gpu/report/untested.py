"""What could not be tested: why, and what would help."""

from typing import NamedTuple

from hdclust_gpu.findings import MIN_SIZE, Findings, Split
from hdclust_gpu.methods import method_of
from hdclust_gpu.wording import count, plain, series

_NO_DIFFERENCE = "the samples hardly differ"


class Obstacle(NamedTuple):
    """A clause that says why nothing was tested, and a sentence that says what to do."""

    reason: str
    cure: str


def was_tested(split: Split) -> bool:
    return split.verdict not in ("too small", "not tested")


def reason_of(split: Split) -> str:
    """Say why a group was not tested. Nothing if it was, or if its record does not say."""
    if split.verdict == "too small":
        return "too few samples to test"
    return "" if was_tested(split) else plain(split.details.get("reason", ""), 200)


def _lacks_shared_batches(split: Split) -> bool:
    return "batch" in reason_of(split)


def obstacle(findings: Findings) -> Obstacle | None:
    """Return why a method that tests left all samples together without any test, if it did."""
    if findings.n_clusters != 1 or not method_of(findings).tests:
        return None
    if any(map(was_tested, findings.tests)):
        return None
    settings, clustered = findings.record["settings"], findings.samples[findings.labels >= 0]
    if "given" in clustered and clustered["given"].nunique() == 1:
        cure = "Give labels with two or more clusters, or search for some with 'hdclust run'."
        return Obstacle("the labels name one cluster", cure)
    if settings.get("n_clusters") == 1:
        return Obstacle("one cluster was asked for", "Leave out -k (n_clusters=) to test for more.")
    if any(map(_lacks_shared_batches, findings.tests)):
        return Obstacle(
            reason_of(next(filter(_lacks_shared_batches, findings.tests))),
            "Adjust only for batches that each hold several kinds of sample, or leave out "
            "--adjust-for (adjust_for=).",
        )
    least = settings.get("options", {}).get("min_size", 2 * MIN_SIZE)
    if len(clustered) < least:
        return Obstacle(
            f"{count(len(clustered), 'sample')} are too few to test for groups",
            f"At least {least:,} samples are needed; check that the matrix is the right way round.",
        )
    if findings.tests and findings.tests[0].verdict == "too small":
        cure = f"A boundary needs {MIN_SIZE} samples on each side."
        return Obstacle("the groups have too few samples", cure)
    reason = next(filter(None, map(reason_of, findings.tests)), _NO_DIFFERENCE)
    return Obstacle(reason, "Check that the samples are not copies, and that the features vary.")


def untested_line(findings: Findings) -> str:
    """Give the cure if nothing was tested, or else name the clusters whose inside was not."""
    if found := obstacle(findings):
        return f"The samples share the label 0, but may hold several groups. {found.cure}"
    whole = (split for split in findings.tests if not split.right)
    clusters = sorted({split.left[0] for split in whole if _lacks_shared_batches(split)})
    if not clusters:
        return ""
    named = f"{'clusters' if clusters[1:] else 'cluster'} {series(clusters, 5)}"
    return f"Not tested for further groups, for lack of shared batches: {named}."

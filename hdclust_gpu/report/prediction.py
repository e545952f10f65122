"""What is said of new samples: their labels, and which stored clusters replicate in them."""

import numpy as np

from hdclust_gpu.findings import FAILS, REPLICATES, UNDECIDED, Findings
from hdclust_gpu.report.groups import groups_of
from hdclust_gpu.report.text import chance, percent
from hdclust_gpu.wording import count, plain, series

_N_NAMED = 12
_UNSURE = 0.9
_NO_VALLEY = "the new samples show no significant valley along the stored axis."


def headline(findings: Findings) -> tuple[str, str]:
    sizes, samples = groups_of(findings).sizes, count(len(findings.samples), "new sample")
    if not sizes.any():
        verb = "is" if len(findings.samples) == 1 else "are all"
        return f"The {samples} {verb} unlike any stored group", "label -1"
    if len(findings.samples) == 1:
        cluster, subcluster, support = findings.samples.loc[0, ["cluster", "subcluster", "support"]]
        finer = f", subcluster s{subcluster}" * (findings.n_subclusters > findings.n_clusters)
        return f"The new sample is in cluster {cluster}{finer}", f"support {chance(support)}"
    n_unlike = len(findings.samples) - int(sizes.sum())
    among = f"{np.count_nonzero(sizes):,} of " * (not sizes.all())
    among += f"the {len(sizes):,} stored clusters"
    among = "the one stored cluster" if len(sizes) == 1 else among
    if not n_unlike:
        return f"All {samples} fall in {among}", ""
    unlike = f"{n_unlike:,} {'is' if n_unlike == 1 else 'are'} unlike any group: label -1"
    return f"{sizes.sum():,} of {samples} fall in {among}", unlike


def clusters_by_verdict(findings: Findings) -> dict[str, list[int]]:
    verdicts = np.array(findings.prediction.verdicts if findings.prediction else [], dtype=object)
    found = {each: np.flatnonzero(verdicts == each) for each in (REPLICATES, FAILS, UNDECIDED)}
    return {verdict: clusters.tolist() for verdict, clusters in found.items() if len(clusters)}


def _verdict_line(verdict: str, clusters: list[int], every: bool, alpha: float) -> str:
    several = len(clusters) > 1
    named = f"{'clusters' if several else 'cluster'} {series(clusters, _N_NAMED)}"
    if every:
        named = "both clusters" if len(clusters) == 2 else f"all {len(clusters):,} clusters"
    if every and verdict == FAILS:
        return f"No cluster replicates: {_NO_VALLEY}"
    if verdict == UNDECIDED:
        return f"Too few new samples to tell: {named}."
    named, its = named[0].upper() + named[1:], "each one's" if several else "its"
    if verdict == REPLICATES:
        return (
            f"{named} {'replicate' if several else 'replicates'}: {its} nearest testable boundary "
            f"has a valley in the new samples too (p at most {alpha:g})."
        )
    return f"{named} {'do' if several else 'does'} not replicate: {_NO_VALLEY}"


def lines(findings: Findings) -> list[str]:
    verdicts, alpha = clusters_by_verdict(findings), findings.record["settings"]["alpha"]
    found = [_verdict_line(*each, len(verdicts) == 1, alpha) for each in verdicts.items()]
    support = findings.samples["support"][findings.labels >= 0]
    if len(support) > 1 and (share := float((support < _UNSURE).mean())):
        found.append(f"Between two clusters (support under {_UNSURE}): {percent(share)}.")
    return found or ["With one stored cluster, there is no boundary between clusters to test."]


def methods(findings: Findings) -> str:
    """Describe the prediction for the methods paragraph."""
    stored, alpha = findings.record["details"]["stored"], findings.record["settings"]["alpha"]
    name = f" ({plain(stored['input']['name'], 80)})" if stored["input"] else ""
    shift = " A shift that all groups of a batch shared was removed." * stored["lined_up"]
    within = ", within batches" * any("batches" in split.test for split in findings.tests)
    tests = (
        " Each stored boundary with enough new samples was tested for a valley against one mode by "
        f"a likelihood-ratio test, along an axis fitted to the earlier samples alone{within}, at a "
        f"level of {alpha:g} and with no correction for the number of boundaries."
    )
    return (
        f"They were prepared as {count(stored['n_samples'], 'earlier sample')}{name} had been, "
        f"projected on {count(stored['n_features'], 'common feature')}, and given the likeliest of "
        f"those samples' {count(findings.n_clusters, 'cluster')} under a mixture model.{shift} "
        "Samples that lay unusually far from their group, alone or with their neighbours, were "
        f"left unlabelled.{tests * any(split.n_tested for split in findings.tests)}"
    )

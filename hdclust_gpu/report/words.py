"""The answer in a few plain lines, for the terminal, the notebook and the top of the page."""

import numpy as np

from hdclust_gpu.findings import MIN_SIZE, Findings
from hdclust_gpu.methods import method_of
from hdclust_gpu.report import prediction, ranking, verdicts
from hdclust_gpu.report.groups import groups_of, is_divided
from hdclust_gpu.report.support import support_line
from hdclust_gpu.report.text import aside, percent
from hdclust_gpu.report.untested import obstacle, untested_line, was_tested
from hdclust_gpu.wording import count, plain, series

#: The columns of `samples` that clusters are compared with, and what the page calls them.
LABEL_COLUMNS = {
    "given": "given cluster",
    "known": "known class",
    "batch": "batch",
    "adjusted_for": "adjusted batch",
    "file": "file",
}


def answer(findings: Findings) -> list[str]:
    """Say what was found, the headline first. The lines are plain text, not markup."""
    claim, detail = headline(findings)
    if findings.task == "screen":
        return [f"{claim}{aside(detail)}.", *ranking.screening_lines(findings)]
    if findings.prediction:
        lines = *prediction.lines(findings), _agreement(findings)
        return [f"{claim}{aside(detail)}.", *filter(None, lines)]
    parts = (
        _left_out,
        _merges,
        verdicts.boundaries_line,
        verdicts.confounded_line,
        untested_line,
        verdicts.subclusters_line,
        support_line,
        _artefacts,
        verdicts.gradient_line,
        verdicts.subsample_line,
        ranking.features_line,
        _doubt,
        _agreement,
    )
    return [f"{claim}{aside(detail)}.", *filter(None, (part(findings) for part in parts))]


def label_columns(findings: Findings) -> dict[str, str]:
    """Return those of `LABEL_COLUMNS` that hold labels. Batches that are the files count once."""
    samples = findings.samples
    held = {
        name: noun
        for name, noun in LABEL_COLUMNS.items()
        if name in samples and samples[name].notna().any()
    }
    if "batch" in held and "file" in held and (samples["batch"] == samples["file"]).all():
        del held["batch"]
    return held


def unclustered(findings: Findings) -> str:
    """Return the method's word for the samples of cluster -1."""
    if n_left_out := _n_left_out(findings):
        own = np.count_nonzero(findings.labels < 0) > n_left_out
        return f"{method_of(findings).unclustered} or " * bool(own) + "too few counts"
    return method_of(findings).unclustered


def _n_left_out(findings: Findings) -> int:
    return findings.record.get("transform", {}).get("n_too_few_counts", 0)


def _left_out(findings: Findings) -> str:
    if not (n_left_out := _n_left_out(findings)):
        return ""
    asked = findings.record["settings"].get("min_counts") is not None
    least = count(findings.record["transform"]["min_counts"], "count")
    return (
        f"Left out as cluster -1: {count(n_left_out, 'sample' if asked else 'empty droplet')} with "
        f"fewer than {least} (--min-counts changes that)."
    )


def _artefacts(findings: Findings) -> str:
    """Name the groups of each cause. The cautions have the evidence and the cure."""
    suspects: dict[str, list[str]] = {}
    named: set[tuple[str, int]] = set()
    for level in findings.artefacts:
        groups = groups_of(findings, "cluster" if level == "cluster" else "subcluster")
        for group, text in enumerate(findings.artefacts[level]):
            for cause in (each.rpartition(" (")[0] for each in text.split("); ") if each):
                if (cause, groups.homes[group]) not in named:
                    suspects.setdefault(cause, []).append(f"{level} {groups.name(group)}")
                if level == "cluster":
                    named.add((cause, group))
    causes = [f"{series(own, 3)} ({plain(cause, 80)})" for cause, own in suspects.items()]
    return f"Suspected artefacts: {'; '.join(causes)}." if causes else ""


def _sizes(sizes: np.ndarray) -> str:
    if len(sizes) <= 8:
        return f"sizes {series(f'{size:,}' for size in sizes)}"
    if sizes.min() == sizes.max():
        return f"each of size {sizes[0]:,}"
    return f"sizes from {sizes.min():,} to {sizes.max():,}, median {np.median(sizes):,.0f}"


def headline(findings: Findings) -> tuple[str, str]:
    """Return the answer's claim, and the detail that follows it in brackets, if any."""
    if findings.task == "screen":
        return ranking.screening_headline(findings)
    if findings.prediction:
        return prediction.headline(findings)
    if found := obstacle(findings):
        return f"Not tested: {found.reason}", ""
    sizes, samples = groups_of(findings).sizes, count(len(findings.samples), "sample")
    if len(sizes) == 0:
        return f"No cluster: all {samples} are {unclustered(findings)}", ""
    if len(sizes) == 1:
        return _one_cluster(findings, int(sizes[0]))
    claim = f"{len(sizes):,} clusters among {samples}{_as_asked(findings)}"
    if is_divided(findings):
        return f"{claim}, with {findings.n_subclusters:,} subclusters", f"cluster {_sizes(sizes)}"
    return claim, _sizes(sizes)


def _one_cluster(findings: Findings, size: int) -> tuple[str, str]:
    samples = count(len(findings.samples), "sample")
    if is_divided(findings):
        sizes = groups_of(findings, "subcluster").sizes
        claim = f"One cluster of {count(size, 'sample')}, with {len(sizes):,} subclusters"
        return claim, _sizes(sizes)
    if size < len(findings.samples):
        return f"One cluster, of {size:,} of the {samples}", ""
    if findings.record["settings"].get("n_clusters") is not None:
        return f"One cluster of all {samples}, as asked for", ""
    if not findings.tests:
        return f"One cluster, of all {samples}", ""
    if findings.task == "test":
        return f"One cluster: the test does not support dividing the {samples} as given", ""
    if any(split.verdict == "gradient" for split in findings.tests):
        return f"One cluster: no clear boundary divides the {samples}", ""
    return f"One cluster: no evidence of separate groups among the {samples}", ""


def _as_asked(findings: Findings) -> str:
    if findings.record["settings"].get("n_clusters") is None:
        return ""
    made = [split for split in findings.tests if split.right]
    supported = [split.verdict == "significant" for split in made]
    if all(supported):
        return ", as asked for"
    if any(supported):
        return ", as asked for but partly unproven"
    return f", as asked for but {'unproven' if any(map(was_tested, made)) else 'not tested'}"


def _quoted(name: object) -> str:
    return f"'{plain(name, 24)}'"


def _merges(findings: Findings) -> str:
    if "given" not in findings.samples:
        return ""
    labelled = findings.samples[findings.labels >= 0]
    sizes = labelled.groupby(["cluster", "given"], sort=False, observed=True).size()
    pairs = sizes.rename("size").reset_index()
    if len(pairs) == 1:
        return "" if obstacle(findings) else "The labels name one cluster, which stays whole."
    joined = pairs[pairs["cluster"].duplicated(keep=False)]
    if joined.empty:
        return f"All {len(pairs):,} given clusters are kept."
    sentences = [f"The {len(pairs):,} given clusters became {findings.n_clusters:,}."]
    by_sigclust = any(map(verdicts.is_sigclust, findings.tests))
    small = joined["size"] < (2 if by_sigclust else MIN_SIZE - 1)
    merged = [
        f"{series(map(_quoted, given), 4)} (now cluster {cluster})"
        for cluster, given in joined[~small].groupby("cluster")["given"]
        if len(given) > 1
    ]
    if merged:
        if len(merged) > 3:
            merged[3:] = [f"and {count(len(merged) - 3, 'more group')}"]
        named = "; ".join(merged)
        why = (
            "without a test"
            if obstacle(findings)
            else "for lack of evidence that they are separate"
        )
        sentences.append(f"Merged {why}: {named}.")
    if small.any():
        named = series(map(_quoted, joined["given"][small]), 4)
        sentences.append(f"Merged, and too small to test: {named}.")
    if by_sigclust:
        sentences.append(
            "A search of its own, 'hdclust run' with the same --labels, has more power."
        )
    return " ".join(sentences)


def _doubt(findings: Findings) -> str:
    details = findings.record.get("details", {})
    if (share := details.get("noise_share")) is not None and findings.n_clusters:
        if not share:
            return "No sample is noise."
        fate = "cluster -1" if (findings.labels < 0).any() else "given to the nearest cluster"
        return f"Noise, which fits no tight cluster: {percent(share)} of the samples ({fate})."
    if share := details.get("doubtful_share"):
        return f"In tiny or uncertain clusters: {percent(share)} of the samples."
    return ""


def _agreement(findings: Findings) -> str:
    agreement = findings.record.get("agreement")
    if not agreement or not agreement["n_compared"]:
        return ""
    compared = agreement["n_compared"]
    some = f" on the {compared:,} samples that have one" if compared < len(findings.samples) else ""
    index = f"{round(agreement['ari'], 2) + 0.0:.2f}"
    if (finer := agreement.get("subcluster_ari")) is not None:
        index += f" for clusters and {round(finer, 2) + 0.0:.2f} for subclusters"
    return (
        f"Agreement with the known classes{some}: adjusted Rand index {index} "
        "(1 is perfect, 0 is chance)."
    )

"""What the tests say, of one boundary and of all of them."""

from collections.abc import Sequence

import numpy as np

from hdclust_gpu.findings import Findings, Split
from hdclust_gpu.methods import method_of
from hdclust_gpu.report.groups import groups_of, is_divided
from hdclust_gpu.report.text import aside, chance, p_equals, probability, span
from hdclust_gpu.report.untested import reason_of, was_tested
from hdclust_gpu.wording import count, series, sides

_LITTLE_POWER = "SigClust on all features has little power when few features carry the signal"


def divides(split: Split) -> bool:
    """Tell whether the split is a boundary, between clusters or between subclusters."""
    return bool(split.right or split.right_subclusters)


def least_pvalue(split: Split) -> float:
    """Return the smallest p-value that the test can vouch for."""
    n_replicates = len(split.null_distribution)
    return float(
        split.details.get("least_pvalue", 1 / (n_replicates + 1) if n_replicates else 1e-15)
    )


def _p(split: Split) -> str:
    return p_equals(split.pvalue, least_pvalue(split))


def verdict_name(verdict: str) -> str:
    """Write a verdict for a reader. Sides that failed the test need not overlap."""
    return "not shown to be separate" if verdict == "overlapping" else verdict


def verdict_of(split: Split) -> str:
    """Write the verdict, with the p-value if that decided it."""
    if np.isnan(split.pvalue) or split.verdict in ("overlapping", "gradient"):
        return verdict_name(split.verdict)
    return f"{split.verdict}, {_p(split)}"


def _separation(splits: Sequence[Split]) -> str:
    known = span((split.separation for split in splits), 1)
    return f"separation {known} SD" if known else ""


def measures(split: Split) -> str:
    """Write the separation and the stability of a boundary, as far as they are known."""
    stability = "" if np.isnan(split.stability) else f"stability {chance(split.stability)}"
    return ", ".join(filter(None, [_separation([split]), stability]))


def is_sigclust(split: Split) -> bool:
    return "covariance" in split.details


def _test_names(splits: list[Split]) -> str:
    return "; ".join(dict.fromkeys(split.test for split in splits))


def boundaries_line(findings: Findings) -> str:
    if not (method := method_of(findings)).tests:
        return f"Nothing was tested: {method.title} gives no p-value for its clusters."
    if not findings.tests:
        return ""
    made = [split for split in findings.tests if split.right]
    if not made:
        return "" if is_divided(findings) else _no_split(findings.tests[0])
    good = [split for split in made if split.verdict == "significant"]
    if len(good) < len(made):
        return _weak_support(made, good)
    weakest = max(good, key=lambda split: (max(split.pvalue, least_pvalue(split)), split.pvalue))
    if len(good) == 1:
        claim = f"the boundary is significant{aside(_p(weakest), _separation(good), weakest.test)}."
    else:
        every = "both" if len(good) == 2 else f"all {len(good)}"
        which = "each" if weakest.pvalue < least_pvalue(weakest) else "the weakest"
        evidence = aside(f"{which} has {_p(weakest)}", _separation(good) or _test_names(good))
        claim = f"{every} boundaries are significant{evidence}."
    # SigClust rejects one Gaussian, which a skewed or flat continuum can do as well.
    return (
        claim[0].upper() + claim[1:]
        if is_sigclust(weakest)
        else f"The clusters are separate: {claim}"
    )


def against_cutoff(split: Split) -> str:
    return "" if np.isnan(split.pvalue) else f"{_p(split)}, cutoff {probability(split.cutoff)}"


def _no_split(root: Split) -> str:
    if root.verdict != "not significant":
        return ""
    which = "first" if is_sigclust(root) else "best"
    limit = _LITTLE_POWER if is_sigclust(root) else "Small or weak groups can go unseen"
    return f"The {which} split is not significant{aside(against_cutoff(root), root.test)}. {limit}."


def _weak_support(made: list[Split], good: list[Split]) -> str:
    overlapping = [split for split in made if split.verdict in ("overlapping", "gradient")]
    failed = [split for split in made if split.verdict == "not significant"]
    untested = [split for split in made if not was_tested(split)]
    sentences = []
    if good:
        verb = "are" if len(good) > 1 else "is"
        share = f"{len(good)} of the {len(made)} boundaries {verb} significant"
        sentences.append(f"{share}{aside(_separation(good))}.")
    elif overlapping or failed:
        sentences.append(
            "No boundary is significant." if made[1:] else "The boundary is not significant."
        )
    if overlapping:
        named = series(map(sides, overlapping), 3)
        evidence = aside(_separation(overlapping))
        sentences.append(f"Not shown to be separate: {named}{evidence}.")
    if failed:
        results = (sides(split) + aside(against_cutoff(split)) for split in failed)
        sentences.append(f"Not supported: {series(results, 3)}.")
    if untested:
        reasons = (sides(split) + aside(reason_of(split)) for split in untested)
        sentences.append(f"Not tested: {series(reasons, 3)}.")
    if any(map(is_sigclust, failed)):
        sentences.append(f"{_LITTLE_POWER}, so such a split is unproven rather than refuted.")
    return " ".join(sentences)


def confounded_line(findings: Findings) -> str:
    boundaries = [split for split in findings.tests if divides(split)]
    confounded = [split for split in boundaries if split.verdict == "confounded"]
    if not confounded:
        return ""
    where = "" if confounded == boundaries else f" at {series(map(sides, confounded), 3)}"
    return (
        f"Types and batches cannot be told apart{where} (confounded): the sides follow the "
        "batches, so their difference may be a batch effect."
    )


def subclusters_line(findings: Findings) -> str:
    if not is_divided(findings):
        return ""
    inner = [split for split in findings.tests if split.right_subclusters and not split.right]
    doubt = f"they may overlap, or be parts of a continuum{aside(_separation(inner))}."
    if findings.n_clusters == 1:
        return f"The subclusters are not shown to be separate: {doubt}"
    homes = groups_of(findings, "subcluster").homes
    divided = np.flatnonzero(np.bincount(homes) > 1)
    names = [series((f"s{s}" for s in np.flatnonzero(homes == c)), 5) for c in divided[:3]]
    parts = [f"Cluster {divided[0]} holds subclusters {names[0]}"]
    parts += [f"cluster {c} holds {held}" for c, held in zip(divided[1:], names[1:], strict=False)]
    if len(divided) > 3:
        parts.append(f"and so on for {count(len(divided) - 3, 'more cluster')}")
    return f"{'; '.join(parts)}. These are not shown to be separate: {doubt}"


def gradient_line(findings: Findings) -> str:
    divided = {split.left for split in findings.tests if divides(split) and not split.right}
    whole = (split for split in findings.tests if not divides(split) and split.left not in divided)
    clusters = sorted({c for split in whole if split.verdict == "gradient" for c in split.left})
    if not clusters:
        return ""
    where = f"{'each of clusters' if clusters[1:] else 'cluster'} {series(clusters)}"
    if findings.n_clusters == 1:
        where = "the data"
    elif len(clusters) == findings.n_clusters:
        where = "each cluster"
    elif len(clusters) > 6:
        where = f"{len(clusters):,} of the clusters"
    return (
        f"Within {where} there is structure that looks like a gradient: more than noise, but "
        "with no clear boundary."
    )


def subsample_line(findings: Findings) -> str:
    # Setting a few outliers aside is no subsample.
    decisive = [split for split in findings.tests if split.right] or findings.tests[:1]
    partial = [split for split in decisive if 0 < split.n_tested < 0.9 * sum(split.sizes)]
    if not partial:
        return ""
    largest = max(partial, key=lambda split: sum(split.sizes))
    used = f"{largest.n_tested:,} of {sum(largest.sizes):,} samples"
    if len(partial) == 1:
        return f"One test ran on a random subsample ({used})."
    return f"{len(partial)} tests ran on a random subsample (the largest group: {used})."

"""A methods paragraph for a paper, with the references of just what was used."""

from collections import defaultdict
from typing import Any

import numpy as np

from hdclust_gpu import __version__
from hdclust_gpu.findings import MIN_SIZE, Findings
from hdclust_gpu.methods import REFERENCES, SEPARATION, Method, method_of
from hdclust_gpu.report import prediction
from hdclust_gpu.report.earlier import as_it_was, is_of_earlier_search
from hdclust_gpu.report.untested import obstacle
from hdclust_gpu.wording import count, plain, series

_CLUSTERERS = {
    "pca": "k-means on the leading left singular vectors of the standardised selected features",
    "kmeans": "k-means on the standardised selected features",
    "hierarchical": "complete linkage on the standardised selected features",
}
_COSCI_RULES = {
    "empirical": " against a null fitted to the scores",
    "simulated": " against simulated Gaussian noise",
    "fdr": " by their false discovery rate (Benjamini and Hochberg 1995)",
}


def describe_methods(findings: Findings) -> tuple[str, list[str]]:
    """Return the paragraph, and its references in alphabetical order."""
    method, settings = as_it_was(method_of(findings), findings), findings.record["settings"]
    options = settings["options"]
    steps = (
        [prediction.methods(findings)]
        if findings.prediction
        else [
            _preparation(findings),
            _screening(findings, method, options),
            _narrowing(findings),
            _batches(findings),
            _embedding(settings),
            _clustering(findings, method, settings),
            _support(findings),
            _naming(findings, method),
            _additions(method, options),
            _testing(findings, method, settings),
            _markers(findings),
            _parameters(options),
        ]
    )
    paragraph = " ".join(filter(None, [_opening(findings), *steps, _comparison(findings)]))
    works = {**REFERENCES, **method.references}
    return paragraph, sorted(full for short, full in works.items() if short in paragraph)


def _opening(findings: Findings) -> str:
    version = findings.record.get("versions", {}).get("hdclust_gpu", __version__)
    return (
        f"We analysed {count(len(findings.samples), 'sample')} and "
        f"{count(len(findings.features), 'feature')} with hdclust_gpu {version} "
        f"(random seed {findings.record['seed']})."
    )


def _preparation(findings: Findings) -> str:
    done, sentences = findings.record["transform"], []
    reasons = findings.features["reason"]
    if left_out := [f"{n:,} {plain(why, 80)}" for why, n in reasons.value_counts().items() if why]:
        kept = count(int((reasons == "").sum()), "feature")
        sentences.append(f"We kept {kept} (left out: {'; '.join(left_out[:6])}).")
    if dropped := done.get("n_too_few_counts"):
        least = count(done["min_counts"], "count")
        sentences.insert(0, f"We left out {count(dropped, 'sample')} with fewer than {least}.")
    if done.get("zeros_missing"):
        sentences.append("Zeros were taken as missing.")
    if done.get("n_filled"):
        filled, low = count(done["n_filled"], "missing value"), ""
        if lacked := done.get("n_lacked"):
            low = f", less four robust standard deviations in the {lacked:,} that a group lacked"
        sentences.append(f"We replaced {filled} by the feature's median{low}.")
    if done.get("compensated"):
        sentences.append("Channels were compensated with the file's spillover matrix.")
    if done["kind"] == "log-counts":
        how = "Counts were scaled to the median total"
        if done.get("assay") == "relative abundances":
            how = "Abundances were scaled to a total of 10,000"
        sentences.append(f"{how} per sample and transformed by log(1 + x).")
    elif done["kind"] == "tf-idf":
        sentences.append(
            "Counts were scaled to a total of 10,000 per sample, divided by the feature's mean "
            "count and transformed by log(1 + x) (TF-IDF)."
        )
    elif done["kind"] == "ranks":
        scaled = "scaled to the median total per sample and " * ("target_total" in done)
        sentences.append(f"Values were {scaled}replaced by their ranks within each feature.")
    elif done["kind"] == "log":
        negative = ", with negative values taken as 0" if done.get("n_negative") else ""
        sentences.append(f"Values were transformed by log2(1 + x){negative}.")
    elif done["kind"] == "arcsinh":
        cofactors = series(f"{value:g}" for value in sorted(set(done["cofactors"].values())))
        sentences.append(f"Values were transformed by arcsinh(x / c), with c = {cofactors}.")
    return " ".join(sentences)


def _screening(findings: Findings, method: Method, options: dict[str, Any]) -> str:
    if method.score == SEPARATION or (method.task != "screen" and method.count != "given"):
        return ""
    # The rule that was asked for gives way to another where there are too few features.
    rule = findings.record["details"].get("rule", options.get("threshold"))
    if findings.score == "KS":
        score = "their Kolmogorov-Smirnov distance from a normal law (Jin and Wang 2016)"
        how = " by Higher Criticism (Donoho and Jin 2004)" if rule == "hc" else ""
    elif findings.score == "COSCI":
        score, how = "their COSCI score (Banerjee et al. 2017)", _COSCI_RULES.get(str(rule), "")
    elif findings.score == "dip":
        score, how = "the dip test (Hartigan and Hartigan 1985)", _COSCI_RULES["fdr"]
    else:
        score, how = f"their {findings.score} score", ""
    selected = int(findings.features["selected"].sum())
    outcome = f"{selected:,} {'was' if selected == 1 else 'were'}" if selected else "none was"
    if selected == (findings.features["reason"] == "").sum():
        outcome, how = "all were", ""
    return f"Features were ranked by {score}, and {outcome} selected{how}."


def _narrowing(findings: Findings) -> str:
    """Repeat the step by which wide data was cut down for SCAMP."""
    step = findings.record["details"].get("narrowing")
    return f"We {step[0].lower()}{plain(step[1:])}" if step else ""


def _batches(findings: Findings) -> str:
    if not (n_batches := findings.record["details"].get("n_batches")) or obstacle(findings):
        return ""
    samples = findings.samples
    sizes = samples["adjusted_for" if "adjusted_for" in samples else "batch"].value_counts()
    matched = (
        f"To propose groups, shifts between {n_batches:,} batches were estimated from mutual "
        "nearest neighbours (Haghverdi et al. 2018)"
    )
    within = (
        "valleys were tested within batches, where no shift alters them, and pooled by Fisher's "
        "method"
    )
    if is_of_earlier_search(findings):
        return f"{matched}; {within}."
    pooled = "the adjusted scores of all batches were tested together, less one sample for each"
    if sizes.max() < 2 * MIN_SIZE:
        return f"Each of the {n_batches:,} batches was centred, and for a valley {pooled}."
    return (
        f"{matched}, or from their means where a batch had under {2 * MIN_SIZE} samples of a "
        f"group; {within}. Where no batch had {MIN_SIZE} samples on each side, {pooled}."
    )


def _embedding(settings: dict[str, Any]) -> str:
    if not settings.get("embedding"):
        return ""
    return (
        "Groups were found and tested in an embedding that we supplied, so the p-values assume "
        "that it made no gaps of its own."
    )


def _clustering(findings: Findings, method: Method, settings: dict[str, Any]) -> str:
    if blocked := obstacle(findings):
        return f"The samples were left together without a test, since {blocked.reason}."
    options = settings["options"]
    found = count(findings.n_clusters, "cluster") if findings.n_clusters else "no cluster"
    if findings.n_subclusters > findings.n_clusters:
        found += f" and {findings.n_subclusters:,} subclusters"
    words = {name: plain(value, 40) for name, value in options.items()}
    words["clustered_by"] = _CLUSTERERS.get(options.get("clusterer", "pca"), "")
    ended = findings.n_subclusters == 1 and all(
        split.verdict == "not significant" for split in findings.tests
    )
    sentences = [method.undivided if ended and method.undivided else method.sentence]
    if settings.get("n_clusters") is not None:
        sentences.append(method.told)
    if method.task == "run" and not method.tests:
        sentences.append("No significance test was made.")
    known = {**words, "found": found, "alpha": settings["alpha"]}
    return " ".join(filter(None, sentences)).format_map(defaultdict(lambda: "its", known))


def _support(findings: Findings) -> str:
    if all(np.isnan(evidence.support).all() for evidence in findings.evidence.values()):
        return ""
    return (
        "A group's support is the software's estimate of the chance that a rerun on 90% of the "
        "samples finds it again, with an F1 score of at least 0.8."
    )


def _naming(findings: Findings, method: Method) -> str:
    if method.score != SEPARATION or not findings.record["details"].get("boundaries"):
        return ""
    return "Clusters were named by cutting features as in SCAMP (Greene et al. 2018)."


def _additions(method: Method, options: dict[str, Any]) -> str:
    """Say what is not the paper's, so that the citation is not taken to cover it."""
    if options.get("published"):
        return "The cited methods were run as published, without the software's additions."
    on = {"", *map(str, options.values()), *(name for name, value in options.items() if value)}
    added = [clause for switch, clause in method.additions.items() if switch in on]
    return f"To the published method the software adds {'; '.join(added)}." if added else ""


def _testing(findings: Findings, method: Method, settings: dict[str, Any]) -> str:
    tested = [split for split in findings.tests if "covariance" in split.details and split.n_tested]
    if not tested:
        return ""
    soft = any(split.details["covariance"] == "soft" for split in tested)
    null = " with the soft-thresholded covariance (Huang et al. 2015)" if soft else ""
    sentences = [f"Splits were tested on all features by SigClust (Liu et al. 2008){null}."]
    if not settings["options"].get("published"):
        sentences.append(
            "Unlike the published test, the software centres the features before it estimates "
            "their noise, lowers that estimate where they share variance, and stops simulating "
            "once a verdict is clear."
        )
    cutoff = f"{settings['alpha']:g} times the group's share of the samples (Kimes et al. 2017)"
    if method.count == "given":
        sentences.append(
            f"Each split was compared with {cutoff}. Splits below an unsupported one were tested "
            "too, so no family-wise error rate is claimed."
        )
    else:
        sentences.append(
            f"Testing went down from the root at {cutoff}, and stopped at the first failure: a "
            f"nominal family-wise error rate of {settings['alpha']:g} for Gaussian clusters."
        )
    if any(split.n_tested < sum(split.sizes) for split in tested):
        largest = max(split.n_tested for split in tested)
        sentences.append(f"Larger groups were tested on {largest:,} samples drawn at random.")
    return " ".join(sentences)


def _markers(findings: Findings) -> str:
    if findings.n_subclusters < 2 or findings.features["qvalue"].isna().all():
        return ""
    within = " within batches" if findings.record["details"].get("n_batches") else ""
    return (
        f"For markers, each group was compared with the other samples{within} by the software's "
        "own test of means, which discounts what drawing the boundaries on the same data would "
        "produce; q-values follow Benjamini and Hochberg 1995."
    )


def _parameters(options: dict[str, Any]) -> str:
    given = [f"{name} = {plain(value, 40)}" for name, value in options.items() if value is not None]
    return f"The parameters were {series(given, 20)}." if given else ""


def _comparison(findings: Findings) -> str:
    if not (findings.record.get("agreement") or {}).get("n_compared"):
        return ""
    return (
        "Known classes took no part in the analysis, and were compared with the clusters by the "
        "adjusted Rand index (Hubert and Arabie 1985)."
    )

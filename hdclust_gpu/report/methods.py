"""A methods paragraph for a paper, with the references of just what was used."""

from typing import Any

from hdclust_gpu import __version__
from hdclust_gpu.findings import Findings
from hdclust_gpu.report.text import count, plain, series
from hdclust_gpu.report.words import TOLD_K

#: Each work by the words that cite it. The paragraph is searched for these.
REFERENCES = {
    "Banerjee et al. 2017": "Banerjee T, Mukherjee G, Radchenko P (2017). Feature screening in "
    "large scale cluster analysis. Journal of Multivariate Analysis 161, 191-212.",
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. Journal of the Royal "
    "Statistical Society B 57, 289-300.",
    "Donoho and Jin 2004": "Donoho D, Jin J (2004). Higher criticism for detecting sparse "
    "heterogeneous mixtures. Annals of Statistics 32, 962-994.",
    "Greene et al. 2018": "Greene E, Finak G, Gottardo R (2018). Selective clustering annotated "
    "using modes of projections. arXiv:1807.10328.",
    "Hartigan and Hartigan 1985": "Hartigan JA, Hartigan PM (1985). The dip test of unimodality. "
    "Annals of Statistics 13, 70-84.",
    "Huang et al. 2015": "Huang H, Liu Y, Yuan M, Marron JS (2015). Statistical significance of "
    "clustering using soft thresholding. Journal of Computational and Graphical Statistics 24, "
    "975-993.",
    "Hubert and Arabie 1985": "Hubert L, Arabie P (1985). Comparing partitions. Journal of "
    "Classification 2, 193-218.",
    "Jin and Wang 2016": "Jin J, Wang W (2016). Influential features PCA for high dimensional "
    "clustering. Annals of Statistics 44, 2323-2359.",
    "Kimes et al. 2017": "Kimes PK, Liu Y, Hayes DN, Marron JS (2017). Statistical significance "
    "for hierarchical clustering. Biometrics 73, 811-821.",
    "Langsrud 2005": "Langsrud \u00d8 (2005). Rotation tests. Statistics and Computing 15, 53-60.",
    "Liu et al. 2008": "Liu Y, Hayes DN, Nobel A, Marron JS (2008). Statistical significance of "
    "clustering for high-dimension, low-sample size data. Journal of the American Statistical "
    "Association 103, 1281-1293.",
    "Marchetti and Zhou 2014": "Marchetti Y, Zhou Q (2014). Solution path clustering with "
    "adaptive concave penalty. Electronic Journal of Statistics 8, 1569-1603.",
    "Marchetti and Zhou 2016": "Marchetti Y, Zhou Q (2016). Iterative subsampling in solution "
    "path clustering of noisy big data. Statistics and Its Interface 9, 415-431.",
}
# How the FCS reader begins its notes of a compensation.
_COMPENSATED = ("Compensated ", "The spillover matrix was applied")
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
    settings = findings.record["settings"]
    parts = [
        _opening(findings),
        _preparation(findings),
        _screening(findings, settings["options"]),
        _narrowing(findings),
        _clustering(findings, settings),
        _testing(findings, settings),
        _parameters(settings["options"]),
        _comparison(findings),
    ]
    paragraph = " ".join(filter(None, parts))
    return paragraph, [full for short, full in REFERENCES.items() if short in paragraph]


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
    if done.get("n_filled"):
        filled = count(done["n_filled"], "missing value")
        sentences.append(f"We replaced {filled} by the feature's median.")
    if any(step.startswith(_COMPENSATED) for step in findings.steps):
        sentences.append("Channels were compensated with the file's spillover matrix.")
    if done["kind"] == "log-counts":
        sentences.append(
            "Counts were scaled to the median total per sample and transformed by log(1 + x)."
        )
    elif done["kind"] == "log":
        negative = ", with negative values taken as 0" * bool(done.get("n_negative"))
        sentences.append(f"Values were transformed by log2(1 + x){negative}.")
    elif done["kind"] == "arcsinh":
        cofactors = series(f"{value:g}" for value in sorted(set(done["cofactors"].values())))
        sentences.append(f"Values were transformed by arcsinh(x / c), with c = {cofactors}.")
    return " ".join(sentences)


def _screening(findings: Findings, options: dict[str, Any]) -> str:
    if findings.task != "screen" and findings.method not in TOLD_K:
        return ""
    # The rule that was asked for gives way to another where there are too few features.
    rule = findings.record["details"].get("rule", options.get("threshold"))
    if findings.score == "KS":
        score = "their Kolmogorov-Smirnov distance from a normal law (Jin and Wang 2016)"
        how = " by Higher Criticism (Donoho and Jin 2004)" * (rule == "hc")
    elif findings.score == "COSCI":
        score, how = "their COSCI score (Banerjee et al. 2017)", _COSCI_RULES.get(str(rule), "")
    else:
        score = "the dip test (Hartigan and Hartigan 1985)"
        how = _COSCI_RULES["fdr"]
    selected = int(findings.features["selected"].sum())
    outcome = f"{selected:,} {'was' if selected == 1 else 'were'}" if selected else "none was"
    if selected == (findings.features["reason"] == "").sum():
        outcome, how = "all were", ""
    return f"Features were ranked by {score}, and {outcome} selected{how}."


def _narrowing(findings: Findings) -> str:
    """Repeat the step by which wide data was cut down for SCAMP."""
    steps = (s for s in findings.steps if s.startswith(("Kept ", "Gave ")) and "SCAMP" in s)
    return " ".join(f"We {step[0].lower()}{plain(step[1:])}" for step in steps)


def _clustering(findings: Findings, settings: dict[str, Any]) -> str:
    options, method = settings["options"], findings.method
    found = count(findings.n_clusters, "cluster") if findings.n_clusters else "no cluster"
    if findings.task == "screen":
        return ""
    if method == "rotation":
        return _division(findings, settings["alpha"], found)
    if method in TOLD_K:
        return (
            f"Samples were divided into {found}, a number that we chose, by "
            f"{_CLUSTERERS[options.get('clusterer', 'pca')]}, as in IF-PCA (Jin and Wang 2016)."
        )
    if method == "shc":
        return (
            f"Samples were joined into a tree by {options.get('linkage', 'ward')} linkage on "
            f"{plain(options.get('metric', 'euclidean'))} distances, which was cut below the "
            f"significant splits (SHC; Kimes et al. 2017) and gave {found}."
        )
    if method == "audit":
        return (
            "The given clusters were joined into a tree by their means, and those below a "
            f"split that was not significant were merged, which left {found}."
        )
    how = {
        "scamp": "SCAMP (Greene et al. 2018), which builds on the dip test (Hartigan and "
        "Hartigan 1985)",
        "spc": "solution path clustering (Marchetti and Zhou 2014)",
        "isspc": "solution path clustering (Marchetti and Zhou 2014) with iterative subsampling "
        "(Marchetti and Zhou 2016)",
    }[method]
    return f"Samples were clustered by {how}. This gave {found}; no significance test was made."


def _division(findings: Findings, alpha: float, found: str) -> str:
    tests = " ".join(split.test for split in findings.tests)
    how = []
    if "rotation" in tests:
        how.append(
            "by repeating the whole search, feature selection included, on random rotations of "
            "the samples (Langsrud 2005)"
        )
    if "held-out" in tests:
        how.append("on samples that were held out from the search" + ", in large groups" * len(how))
    if not how:
        return "No group of samples could be tested for a split."
    return (
        "Groups of samples were split in two for as long as a split was significant. In each "
        "group, sets of features were chosen by their Kolmogorov-Smirnov score (Jin and Wang "
        "2016), their correlations and their variance, and the leading principal components of "
        "each set, and of all features, were searched for a valley "
        f"between two parts. The best split was tested {' or '.join(how)}, at a level of at "
        f"most {alpha:g} times the group's share of the samples. This gave {found}."
    )


def _testing(findings: Findings, settings: dict[str, Any]) -> str:
    tested = [split for split in findings.tests if "SigClust" in split.test and split.n_tested]
    if not tested:
        return ""
    soft = any(split.details.get("covariance") == "soft" for split in tested)
    estimate = " with the soft-thresholded covariance (Huang et al. 2015)" * soft
    largest = max(split.n_tested for split in tested)
    some = any(split.n_tested < sum(split.sizes) for split in tested)
    return (
        f"Splits were tested on all features by SigClust (Liu et al. 2008){estimate}, at a "
        f"family-wise error rate of {settings['alpha']:g} (Kimes et al. 2017)."
        + f" Larger groups were tested on {largest:,} samples drawn at random."
        * some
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

"""How the releases numbered 0.1.0 searched, so that their stored results are told truly."""

from dataclasses import replace

from hdclust_gpu.findings import Findings
from hdclust_gpu.methods import SEPARATION, Method

#: Results of format 1 were made by yet another search, and scored their features by KS.
_ROTATION_OF_FORMAT_1 = (
    "Groups of samples were split in two at a valley for as long as the split was significant, at "
    "a level of at most {alpha:g}: against random rotations of the samples (Langsrud 2005), or in "
    "large groups on samples held out from the search. This gave {found}."
)
_VALLEY = (
    "if a likelihood-ratio test against one mode was significant at {alpha:g} times the group's "
    "share of the samples; a first split of at most 600 samples whose p-value was not far below "
    "that also had to pass a rotation test (Langsrud 2005). Large groups were tested on a random "
    "subsample. Groups that met without a valley were joined, as were groups that lay much closer "
    "together than the other clusters and had only a shallow one."
)
_SEARCH = (
    "Groups of samples were split by the software's own search, along the direction with the "
    "clearest valley among principal components of all, of the most variable, of correlated and of "
    "KS-screened features (Jin and Wang 2016). A split was kept, allowing for that search, "
    + _VALLEY
)
_SENTENCES = {
    ("run", "hierarchy"): _SEARCH
    + " Clusters that were joined so, or that a rotation test told from one Gaussian, were divided "
    "into subclusters where modularity partitions (Blondel et al. 2008) of several neighbour "
    "graphs agreed; boundaries between subclusters have no error rate. This gave {found}.",
    ("run", "rotation"): _SEARCH + " This gave {found}.",
    ("test", "hierarchy"): "The given clusters were merged by the software's own tests. A boundary "
    "between them was kept "
    + _VALLEY
    + " Within what was joined so, or what a rotation test told from one Gaussian, stable "
    "boundaries were kept as those of subclusters, with no error rate. This left {found}.",
}


def is_of_earlier_search(findings: Findings) -> bool:
    return findings.record.get("versions", {}).get("hdclust_gpu") == "0.1.0"


def as_it_was(method: Method, findings: Findings) -> Method:
    """Return the method with the sentence that is true of the release that made `findings`."""
    if method.name == "rotation" and findings.score != SEPARATION:
        return replace(method, sentence=_ROTATION_OF_FORMAT_1, undivided="")
    if is_of_earlier_search(findings):
        sentence = _SENTENCES.get((method.task, method.name), method.sentence)
        return replace(method, sentence=sentence, undivided="")
    return method

"""The table of methods, which the command, `discover` and the report all read.

To add a method, give it an entry here. Code is named and not imported, so that the table loads
at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from hdclust_gpu.findings import Findings

#: Each work by the words that cite it. The paragraph is searched for these.
REFERENCES = {
    "Banerjee et al. 2017": "Banerjee T, Mukherjee G, Radchenko P (2017). Feature screening in "
    "large scale cluster analysis. Journal of Multivariate Analysis 161, 191-212.",
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. Journal of the Royal "
    "Statistical Society B 57, 289-300.",
    "Blondel et al. 2008": "Blondel VD, Guillaume JL, Lambiotte R, Lefebvre E (2008). Fast "
    "unfolding of communities in large networks. Journal of Statistical Mechanics, P10008.",
    "Donoho and Jin 2004": "Donoho D, Jin J (2004). Higher criticism for detecting sparse "
    "heterogeneous mixtures. Annals of Statistics 32, 962-994.",
    "Greene et al. 2018": "Greene E, Finak G, Gottardo R (2018). Selective clustering annotated "
    "using modes of projections. arXiv:1807.10328.",
    "Haghverdi et al. 2018": "Haghverdi L, Lun ATL, Morgan MD, Marioni JC (2018). Batch effects in "
    "single-cell RNA-sequencing data are corrected by matching mutual nearest neighbors. Nature "
    "Biotechnology 36, 421-427.",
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
#: The score of a method that ranks no features itself.
SEPARATION = "separation"


@dataclass(frozen=True)
class Method:
    """What there is to know of a method, outside its own code.

    Attributes
    ----------
    name, title : str
        For `--method`, and for a reader.
    run : callable or str
        From `Data`, an `Engine` and `Settings` to a `MethodResult`; or its "module:name".
    task : {"run", "screen", "test", "predict"}
    options : tuple of type or str
        The dataclasses that hold and check the estimator's parameters, or their "module:name".
    withheld : tuple of str
        Their fields that are no options here.
    count : {"found", "given", "either"}
        Where the number of clusters comes from.
    score : str
        What `features["score"]` holds.
    tests, adjusts, automatic : bool
        Whether it gives p-values, takes batches and an embedding, and may be chosen by "auto".
    gpu_seconds : float
        The CPU's time per stored value that a GPU could take over, by which "auto" weighs a job.
        The default method has none: it works on bounded excerpts, and mostly on the host.
    unclustered : str
        Its word for the samples of cluster -1.
    sentence, told : str
        For the methods paragraph, and what follows it if the number of clusters was given. They
        may name options, `{found}` clusters and `{alpha}`.
    undivided : str
        Stands for `sentence` where a first split that is not significant ends the method.
    additions : mapping of str to str
        What we added to the paper, each by the option that must be on for it, or the value
        that one must have; "" is always. `published=True` leaves all of it out.
    references : mapping of str to str
        Works that those sentences cite, beyond `REFERENCES`.
    """

    name: str
    title: str
    run: Callable | str
    task: str = "run"
    options: tuple[type | str, ...] = ()
    withheld: tuple[str, ...] = ()
    count: Literal["found", "given", "either"] = "found"
    score: str = SEPARATION
    tests: bool = False
    adjusts: bool = False
    automatic: bool = False
    gpu_seconds: float = 0.0
    unclustered: str = "noise"
    sentence: str = ""
    told: str = ""
    undivided: str = ""
    additions: Mapping[str, str] = field(default_factory=dict)
    references: Mapping[str, str] = field(default_factory=dict)


_SIGCLUST_SECONDS = 200e-9
_SCREEN_SECONDS = 60e-9
_TREE = "significance.shc:TreeOptions"
_SCALING = "pipeline.drivers:Scaling"
_IFPCA = "clustering.ifpca:IFPCAOptions"
_COSCI = "screening.cosci:CosciOptions"
_VALLEY = (
    "a likelihood-ratio test of a valley against one mode, at {alpha:g} times the share of the "
    "samples that it concerns"
)
_SEARCH = (
    "Groups of samples were split by the software's own search, along directions with a "
    "significant valley among principal components of features that were chosen afresh in each "
    "group, also by KS screening (Jin and Wang 2016). The test, which allows for that search, is "
    + _VALLEY
    + "; large groups were searched on a random subsample."
)
_UNDIVIDED = _SEARCH + " No split was significant, which left {found}."
_ALSO_JOINED = (
    "Stretches of one thin path were joined, and so were near groups that neighbour graphs kept "
    "together, unless their valley was deep and had p <= 0.0001."
)
_JOINING = (
    " Six neighbour graphs were each divided by modularity (Blondel et al. 2008) at four "
    "resolutions, and the communities on which they agreed were divided further at the deep "
    "valleys of the search. These parts were joined until each boundary between clusters passed "
    "the valley test on its final sides. " + _ALSO_JOINED
)
_FINER = (
    " The parts of a cluster are its subclusters, which have no error rate. Those without a valley "
    "were kept only where a rotation test (Langsrud 2005) told the cluster from one Gaussian or "
    "its own boundary had barely passed, their median separation was 3 standard deviations or "
    "more, and they lay at least half as far apart as the clusters."
)
_AS_IFPCA = (
    "Samples were divided into {found}, a number that we chose, by {clustered_by}, as in IF-PCA "
    "(Jin and Wang 2016)."
)
_COSCI_ADDITIONS = {
    "spread": "the spreading of tied values at random",
    "": "guards against a threshold that is too low or misses a plain signal",
    "pairs": "the standardising of pairs, and a correction for their number",
}
_SPC_ADDITIONS = {"": "a choice among the path's solutions by their penalised likelihood"}

#: Of those that take the options given, "auto" is the first that is `automatic`.
METHODS = [
    Method(
        "hierarchy",
        "Tested hierarchy",
        "pipeline.drivers:run_hierarchy",
        count="either",
        tests=True,
        adjusts=True,
        automatic=True,
        sentence=_SEARCH + _JOINING + _FINER + " This gave {found}.",
        undivided=_UNDIVIDED,
        told="We chose that number and cut the hierarchy there, whatever the tests said, "
        "so no error rate is claimed for it.",
    ),
    Method(
        "rotation",
        "Tested hierarchy, clusters only",
        "pipeline.drivers:run_hierarchy",
        tests=True,
        adjusts=True,
        automatic=True,
        sentence=_SEARCH + _JOINING + " This gave {found}.",
        undivided=_UNDIVIDED,
    ),
    Method(
        "ifpca",
        "IF-PCA",
        "pipeline.drivers:run_ifpca",
        gpu_seconds=_SCREEN_SECONDS,
        options=(_IFPCA, _TREE),
        withheld=("n_clusters", "alpha"),
        count="given",
        score="KS",
        tests=True,
        automatic=True,
        sentence=_AS_IFPCA,
    ),
    Method(
        "cosci",
        "COSCI",
        "pipeline.drivers:run_cosci",
        gpu_seconds=_SCREEN_SECONDS,
        options=(_COSCI, _IFPCA, _TREE),
        withheld=("n_clusters", "alpha", "normalize"),
        count="given",
        score="COSCI",
        tests=True,
        sentence=_AS_IFPCA,
        additions=_COSCI_ADDITIONS,
    ),
    Method(
        "scamp",
        "SCAMP",
        "pipeline.drivers:run_scamp",
        options=("clustering.scamp:ScampOptions",),
        score="dip",
        automatic=True,
        unclustered="uncertain",
        sentence="Samples were clustered by SCAMP (Greene et al. 2018), which builds on the dip "
        "test (Hartigan and Hartigan 1985). This gave {found}.",
        additions={"": "three rules for cutting a feature, taken from the authors' program"},
    ),
    Method(
        "spc",
        "SPC",
        "pipeline.drivers:run_spc",
        options=("clustering.spc:SPCOptions",),
        sentence="Samples were clustered by solution path clustering (Marchetti and Zhou 2014). "
        "This gave {found}.",
        additions=_SPC_ADDITIONS,
    ),
    Method(
        "isspc",
        "ISSPC",
        "pipeline.drivers:run_spc",
        options=("clustering.spc:ISSPCOptions",),
        sentence="Samples were clustered by solution path clustering (Marchetti and Zhou 2014) "
        "with iterative subsampling (Marchetti and Zhou 2016). This gave {found}.",
        additions={
            "": "assignment in blocks, with extreme samples set aside and a floor on variances",
            "refine": "a refinement that regrows, splits and merges the clusters",
        },
    ),
    Method(
        "shc",
        "SHC",
        "pipeline.drivers:run_shc",
        options=("significance.shc:SHCOptions", _SCALING),
        withheld=("alpha",),
        tests=True,
        sentence="Samples were joined into a tree by {linkage} linkage on {metric} distances, "
        "which was cut below the significant splits (SHC; Kimes et al. 2017) and gave {found}.",
    ),
    Method(
        "hierarchy",
        "Audit of given clusters",
        "pipeline.drivers:audit_by_hierarchy",
        task="test",
        tests=True,
        adjusts=True,
        automatic=True,
        unclustered="unlabelled",
        sentence="The given clusters were joined by the software's own tests, until each boundary "
        "passed on its final sides " + _VALLEY + ". " + _ALSO_JOINED + " "
        "Where they had a valley, or a rotation test (Langsrud 2005) told a cluster from one "
        "Gaussian, the boundaries within it may remain as those of subclusters, which have no "
        "error rate. This left {found}.",
    ),
    Method(
        "audit",
        "Audit of given clusters by SigClust",
        "pipeline.drivers:audit_by_sigclust",
        gpu_seconds=_SIGCLUST_SECONDS,
        task="test",
        options=(_TREE, _SCALING),
        withheld=("alpha",),
        tests=True,
        automatic=True,
        unclustered="unlabelled",
        sentence="The given clusters were joined into a tree by their means, and those below a "
        "split that was not significant were merged, which left {found}.",
    ),
    Method(
        "hierarchy",
        "New samples, labelled by a stored result",
        "pipeline.predict:predict_job",
        task="predict",
        tests=True,
        adjusts=True,
        automatic=True,
        unclustered="unlike any",
    ),
    Method(
        "ks",
        "KS",
        "pipeline.drivers:screen",
        gpu_seconds=_SCREEN_SECONDS,
        task="screen",
        options=("screening.ks:KSOptions",),
        score="KS",
    ),
    Method(
        "cosci",
        "COSCI",
        "pipeline.drivers:screen",
        gpu_seconds=_SCREEN_SECONDS,
        task="screen",
        options=(_COSCI,),
        score="COSCI",
        additions=_COSCI_ADDITIONS,
    ),
    Method(
        "dip",
        "Dip test",
        "pipeline.drivers:screen",
        gpu_seconds=_SCREEN_SECONDS,
        task="screen",
        options=("screening.dip:DipOptions",),
        score="dip",
        additions={"spread": _COSCI_ADDITIONS["spread"]},
    ),
]


def methods_for(task: str) -> dict[str, Method]:
    """Return the methods of one task by name."""
    return {method.name: method for method in METHODS if method.task == task}


def method_names(task: str) -> list[str]:
    """Return what `--method` may be."""
    methods = methods_for(task)
    return ["auto"] * any(method.automatic for method in methods.values()) + list(methods)


def method_of(findings: "Findings") -> Method:
    """Return the method that made `findings`; a bare entry if the table has none of its name."""
    bare = Method(findings.method, findings.method, "", findings.task, tests=bool(findings.tests))
    return methods_for(findings.task).get(findings.method, bare)

"""Draw the pictures of the docs into docs/images: python -m tools.draw_pictures [NAME ...].

"result" needs the real data sets, in the folder that HDCLUST_SHARED names.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from scipy import sparse

import hdclust_gpu as hd
from bench.common import shared_data
from hdclust_gpu.report.groups import ACCENT, INK, MUTED, NOISE, colour

FOLDER = Path(__file__).parents[1] / "docs" / "images"
STYLE = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.titleweight": "bold",
    "axes.edgecolor": MUTED,
    "axes.labelcolor": MUTED,
    "text.color": INK,
}


def scatter(ax: Axes, points: np.ndarray, labels: np.ndarray, title: str, size: float = 9) -> None:
    order = np.argsort(labels >= 0, kind="stable")
    ax.scatter(*points[order, :2].T, size, [colour(label) for label in labels[order]], lw=0)
    ax.set(title=title, xticks=[], yticks=[])


def components(X: np.ndarray) -> np.ndarray:
    return np.linalg.svd(X - X.mean(axis=0), full_matrices=False)[0][:, :2]


def result(figure: Figure) -> None:
    """Human pancreas cells of Baron et al. (2016), donor 1."""
    stored = np.load(shared_data() / "benchmark" / "baron_human.npz")
    parts = tuple(stored[name] for name in ("data", "indices", "indptr"))
    counts = sparse.csr_array(parts, tuple(stored["shape"]))
    found = hd.discover(pd.DataFrame(counts.toarray(), columns=stored["features"]), random_state=0)
    figure.set_size_inches(11, 5.4)
    axes = figure.subplot_mosaic("ab;ac", width_ratios=[1, 1.15], height_ratios=[2.1, 1])
    hd.plots.tsne(found, axes["a"], column="subcluster").set_title("1,937 human pancreas cells")
    hd.plots.dotplot(found, axes["b"], n_markers=2).set_title("What sets the groups apart")
    axes["c"].set_axis_off()
    axes["c"].set_title("Each boundary is tested for a valley")
    splits = found.splits[found.splits["right"].map(len) > 0]
    of_one = splits[(splits["left"].map(len) == 1) | (splits["right"].map(len) == 1)]
    for place, row in enumerate(of_one["sizes"].map(min).nlargest(3).index):
        panel = axes["c"].inset_axes((0.4 * place, 0, 0.38, 0.97))
        panel.set_in_layout(False)
        hd.plots.boundaries(found, panel, split=row)


def hierarchy(figure: Figure) -> None:
    """A bent continuum, and two groups apart from it."""
    rng = np.random.default_rng(0)
    position = rng.random(700)
    X = rng.normal(size=(1100, 300))
    X[:700, :60] += 3 * np.exp(-(((position[:, None] - rng.random(60)) / 0.3) ** 2))
    X[700:950, 60:80] += 2
    X[950:, 80:100] += 2
    found = hd.discover(X, random_state=0)
    figure.set_size_inches(10, 5.4)
    axes = figure.subplot_mosaic("ab;cc", height_ratios=[2.6, 1])
    hd.plots.tsne(found, axes["a"]).set_title("Clusters are separate")
    hd.plots.tsne(found, axes["b"], column="subcluster").set_title("Subclusters may overlap")
    hd.plots.boundaries(found, axes["c"])


def cosci(figure: Figure) -> None:
    """The score of four shapes."""
    rng = np.random.default_rng(0)
    shapes = {
        "One group": rng.normal(size=1000),
        "Skewed": rng.gamma(2, size=1000),
        "Unequal groups": rng.normal(6 * (np.arange(1000) < 280)),
        "Equal groups": rng.normal(5 * (np.arange(1000) < 500)),
    }
    scores = hd.cosci_scores(np.column_stack(list(shapes.values())))
    figure.set_size_inches(10, 2.3)
    for ax, name, score in zip(figure.subplots(1, 4), shapes, scores, strict=True):
        ax.hist(shapes[name], 40, color=ACCENT)
        ax.set(title=f"{name}: score {score:.2f}", yticks=[], xlabel="Value of the feature")


def ifpca(figure: Figure) -> None:
    """Twenty useful features among 10,000."""
    X, groups = hd.datasets.make_planted((130, 70), 10_000, 20, 3.5, random_state=0)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    model, scores = hd.IFPCA(2, random_state=0).fit(X), hd.ks_scores(X)
    before, middle, after = figure.subplots(1, 3)
    scatter(before, components(X), groups, "PCA of all 10,000 features", 16)
    order = np.argsort(-scores)
    colours = np.where(model.support_[order], ACCENT, NOISE)
    middle.scatter(1 + np.arange(len(order)), scores[order], 12, colours, lw=0)
    middle.set(xscale="log", xlabel="Rank", ylabel="KS score", title="Higher Criticism selects")
    title = f"PCA of the {model.support_.sum()} selected"
    scatter(after, components(X[:, model.support_]), groups, title, 16)


def sigclust(figure: Figure) -> None:
    """2-means splits anything; the test tells a long Gaussian from two groups."""
    rng = np.random.default_rng(0)
    long, two = rng.normal(size=(2, 100, 50))
    long[:, 0] *= 5
    two[:, 0] += np.repeat([-5, 5], 50)
    figure.set_size_inches(11, 2.6)
    cases = zip(
        figure.subplots(1, 4).reshape(2, 2),
        (long, two),
        ("One long Gaussian", "Two groups"),
        strict=True,
    )
    for (left, right), X, title in cases:
        test = hd.sigclust(X, random_state=0)
        scatter(left, X, test.labels, title, 14)
        right.hist(test.null_distribution, 25, color=NOISE, label="Gaussian null")
        right.axvline(test.statistic, color=INK, label="This split")
        right.set(title=f"p = {test.pvalue:.2g}", xlabel="Cluster index", yticks=[])
    figure.legend(*right.get_legend_handles_labels(), loc="outside right upper", frameon=False)


def scamp(figure: Figure) -> None:
    """Clusters are named by the modes in which they lie."""
    rng = np.random.default_rng(0)
    centres = np.repeat([[4, 0], [0, 4], [0, 0]], [700, 500, 300], axis=0)
    X = pd.DataFrame(rng.normal(centres, 0.55), columns=["CD4", "CD8"])
    model = hd.SCAMP(random_state=0).fit(X)
    *margins, plane = figure.subplots(1, 3, width_ratios=[1, 1, 1.4])
    for ax, name, draw in zip(margins, X, (plane.axvline, plane.axhline), strict=True):
        ax.hist(X[name], 50, color=NOISE)
        ax.set(title=f"{name} is cut between its modes", xlabel=name, yticks=[])
        for cut in hd.cut_points(X[name].to_numpy()):
            ax.axvline(cut, color=INK, linestyle="--", lw=1)
            draw(cut, color=INK, linestyle="--", lw=1)
    scatter(plane, X.to_numpy(), model.labels_, "The cuts name the clusters", 6)
    plane.set(xlabel="CD4", ylabel="CD8")
    for cluster, name in enumerate(model.cluster_names_):
        box = {"boxstyle": "round", "fc": "white", "ec": colour(cluster)}
        middle = X[model.labels_ == cluster].median()
        plane.text(
            *middle, name.replace(", ", "\n"), ha="center", va="center", size="small", bbox=box
        )


def isspc(figure: Figure) -> None:
    """Ten tight clusters, with as many samples that belong to none."""
    X, _ = hd.datasets.make_noisy_clusters(4000, spread=0.5, random_state=0)
    labels, points = hd.ISSPC(random_state=0).fit_predict(X), components(X)
    left, right = figure.subplots(1, 2)
    scatter(left, points, np.full(len(X), -1), "4,000 samples, half of them noise", 4)
    title = f"{labels.max() + 1} clusters; {(labels < 0).mean():.0%} left as noise"
    scatter(right, points, labels, title, 4)
    for ax in left, right:
        ax.set(xlabel="Principal component 1", ylabel="Principal component 2")


PICTURES = {
    draw.__name__: draw for draw in (result, hierarchy, cosci, ifpca, sigclust, scamp, isspc)
}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or PICTURES:
        with rc_context(STYLE):
            figure, path = Figure((10, 3.2), layout="constrained"), FOLDER / f"{name}.png"
            PICTURES[name](figure)
            figure.savefig(path, dpi=120)
        # 256 colours look the same, at a third of the size.
        Image.open(path).convert("RGB").quantize(dither=Image.Dither.NONE).save(path, optimize=True)

import io
import itertools
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import hdclust_gpu as hd
from hdclust_gpu.report.groups import NOISE, SAFE, groups_of
from hdclust_gpu.report.tables import MAX_TESTS, outline
from tests.report import made

OF_A_RESULT = [name for name in hd.plots.__all__ if name not in ("dendrogram", "boundaries")]


@pytest.fixture
def ax():
    return Figure().add_subplot()


def area(polygon):
    x, y = polygon.vertices.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.mark.filterwarnings("ignore:Glyph", "ignore:Matplotlib currently", "ignore:constrained")
@pytest.mark.parametrize("name", OF_A_RESULT)
def test_each_figure_makes_its_own_axes_and_keeps_names_as_text(name):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    known = {"column": "known"}
    options = {"histogram": {"feature": "$x_$"}, "embedding": known, "tsne": known}.get(name, {})
    figure = getattr(hd.plots, name)(made.awkward(), **options).figure
    figure.savefig(io.BytesIO(), dpi=30)  # As mathematics, "$x_$" would raise here.
    plt.close(figure)
    texts = [text.get_text() for text in figure.findobj(matplotlib.text.Text)]
    assert {"splits": "Cluster 2 (10)", "composition": "$x_$ (6)"}.get(name, "$x_$") in texts


def test_embedding_puts_each_cluster_at_its_points(ax):
    found = made.findings(n_noise=5, method="spc")
    assert hd.plots.embedding(found, ax) is ax
    for line, cluster in zip(ax.lines, (-1, 0, 1, 2), strict=True):
        expected = found.sketch.embedding[found.labels == cluster]
        np.testing.assert_array_equal(line.get_xydata(), expected)
    assert [line.get_label() for line in ax.lines] == ["noise", "0", "1", "2"]


def test_map_numbers_forty_subclusters_without_overlap(ax):
    found = made.large(200)
    hd.plots.tsne(found, ax, column="subcluster")
    for line in ax.lines:
        members = found.subclusters == int(line.get_label()[1:])
        np.testing.assert_array_equal(line.get_xydata(), found.sketch.tsne[members])
    assert {text.get_text() for text in ax.texts} == {f"s{number}" for number in range(40)}
    boxes = [text.get_window_extent() for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_no_batch_is_drawn_over_all_others(ax):
    found = made.findings((900,))
    hd.plots.tsne(made.with_columns(found, batch=np.arange(900) % 3), ax, column="batch")
    layers = sorted(ax.lines, key=lambda line: line.get_zorder())
    assert sum(len(line.get_xdata()) for line in layers) == 900
    assert [(line.get_label(), len(line.get_xdata())) for line in layers[-3:]] == [
        ("0", 30),
        ("1", 30),
        ("2", 30),
    ]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0", "1", "2"]


def test_a_clusters_largest_subcluster_keeps_its_colour():
    groups = groups_of(made.hierarchy(), "subcluster")
    assert groups.looks.tolist() == [0, 1, 3, 2, -1]
    assert groups.largest(4).tolist() == [0, 2, 1, 3]


def test_dots_show_the_mean_and_the_share_detected(ax):
    found = made.hierarchy(n_features=4)
    values = found.sketch.values
    values[:] = values.clip(0)
    dots = hd.plots.dotplot(found, ax).collections[0]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["g0", "g2", "g1", "g3"]
    assert [text.get_text() for text in ax.get_yticklabels()] == [
        "0 / s0",
        "0 / s2",
        "1 / s1",
        "2 / s3",
    ]
    parts = [values[found.subclusters == group][:, [0, 2, 1, 3]] for group in (0, 2, 1, 3)]
    shares = np.array([(part > 0).mean(axis=0) for part in parts])
    means = np.array([part.mean(axis=0) for part in parts])
    np.testing.assert_allclose(dots.get_sizes() / dots.get_sizes().max(), shares.ravel())
    scaled = (means - means.min(axis=0)) / np.ptp(means, axis=0)
    np.testing.assert_allclose(dots.get_array(), scaled.ravel(), atol=1e-12)


@pytest.mark.parametrize(("sizes", "power"), [((400, 200), 1), ((4000, 40), 0.5)])
def test_a_boundary_shows_both_sides_even_a_rare_one(ax, sizes, power):
    found = made.hierarchy(sizes, (0, 1))
    hd.plots.boundaries(found, ax, split=0)
    drawn = np.array([0.9 - path.vertices[1:60:2, 1] for path in ax.collections[0].get_paths()])
    left, right = found.tests[0].histogram[1:]
    counts = np.array([left + right, right])
    np.testing.assert_allclose(drawn / drawn.max(), (counts / counts.max()) ** power, atol=1e-12)
    texts = [text.get_text() for text in ax.texts]
    assert texts[:3] == ["separation 7.0 SD, stability 1.00", "0 vs 1", "significant, p < 0.05"]
    assert ("root scale" in texts) == (power < 1)


def test_composition_gives_each_files_shares_in_the_order_of_names(ax):
    found = made.findings((30, 20), n_noise=10, method="spc")
    files = np.where(found.labels == 0, "tube 2", "tube 10").astype(object)
    files[np.flatnonzero(found.labels == 1)[:10]] = "tube 2"
    bars = hd.plots.composition(made.with_columns(found, file=files), ax).collections[0]
    assert [text.get_text() for text in ax.get_yticklabels()] == ["tube 2 (40)", "tube 10 (20)"]
    assert [area(bar) / 0.8 for bar in bars.get_paths()] == pytest.approx([75, 25, 50, 50])


def test_a_far_point_is_drawn_at_the_edge_and_said_to_be(ax):
    found = made.findings((500, 500))
    found.sketch.embedding[0, 0] = 1e6
    hd.plots.embedding(found, ax)
    assert sum(len(line.get_xdata()) for line in ax.lines) == 1000
    assert ax.get_xlim()[1] < 100
    assert "edge" in ax.get_xlabel()
    assert found.sketch.embedding[0, 0] == 1e6


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e200, 0), (1e-200, 0), (1, 1e9)])
def test_heatmap_has_each_cluster_under_its_markers(ax, scale, shift):
    found = made.findings(n_features=3)
    found.sketch.values[:] = found.sketch.values * scale + shift
    shown = hd.plots.heatmap(found, ax).images[0].get_array()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["g0", "g1", "g2"]
    means = np.array([part.mean(axis=1) for part in np.split(shown, [30, 50], axis=1)])
    np.testing.assert_array_equal(means > 0.5, np.eye(3))
    np.testing.assert_allclose(shown.std(axis=1), 1)


def test_histogram_counts_all_samples_though_the_sketch_holds_a_part(ax):
    bands = hd.plots.histogram(made.findings((15_000, 5000)), ax).collections[0].get_paths()
    width = np.diff(np.unique(bands[0].vertices[:, 0]))[0]
    assert [area(band) / width for band in bands] == pytest.approx([15_000, 5000])


def test_a_shortened_bar_is_labelled_with_its_height(ax):
    found = made.findings((1000,))
    found.sketch.values[:, 0] = np.r_[np.zeros(900), np.linspace(1, 2, 100)]
    hd.plots.histogram(found, ax)
    assert ax.texts[0].get_text() == "900 (bar shortened)"
    assert ax.get_ylim()[1] < 50


def test_scores_mark_the_selected_and_the_threshold(ax):
    found = made.findings(n_features=30_000, method="ifpca")
    curve, selected, threshold = hd.plots.scores(found, ax).lines
    assert len(curve.get_xdata()) <= 400
    assert curve.get_xdata()[[0, -1]].tolist() == [1, 30_000]
    np.testing.assert_array_equal(selected.get_ydata(), found.features["score"][:6])
    assert threshold.get_ydata()[0] == found.threshold


def test_comparison_counts_only_samples_with_a_class(ax):
    found = made.findings()
    known = np.array(["z", "y", "y"], dtype=object)[found.labels]
    known[np.flatnonzero(found.labels == 0)[:4]] = None
    hd.plots.comparison(made.with_columns(found, known=known), ax)
    cells = {text.get_position(): text.get_text() for text in ax.texts}
    assert cells == {(0, 0): "26", (1, 1): "20", (2, 1): "10"}
    assert [label.get_text() for label in ax.get_yticklabels()] == ["z", "y"]


def test_splits_put_a_significant_statistic_left_of_its_null(ax):
    tests = made.split((0,), (1, 2)), made.split((1,), (2,), 0.5, parent=0)
    tests += (made.split((0,), (), 0.5, parent=0, null_distribution=np.empty(0)),)
    hd.plots.splits(made.findings(tests=tests), ax)
    nulls = next(c for c in ax.collections if type(c).__name__ == "PolyCollection").get_paths()
    far, within = ax.lines[-1].get_xdata()
    assert far < nulls[0].vertices[:, 0].min()
    assert nulls[1].vertices[:, 0].min() < within < nulls[1].vertices[:, 0].max()
    assert sum("no simulation" in text.get_text() for text in ax.texts) == 1


def test_outline_lists_each_group_above_its_parts():
    rows = outline(made.findings())
    assert [(row.parent, row.title, row.size) for row in rows] == [
        (-1, "All samples", 60),
        (0, "Cluster 0", 30),
        (0, "Clusters 1+2", 30),
        (2, "Cluster 1", 20),
        (2, "Cluster 2", 10),
    ]
    titles = [row.title for row in outline(made.hierarchy())]
    assert titles[1:5] == ["Cluster 0", "s0", "s2", "Clusters 1+2"]
    deep = outline(made.findings([2] * 300))
    assert sum(row.split is not None for row in deep) == MAX_TESTS


def test_dendrogram_matches_scipy_and_marks_the_verdicts(ax):
    from scipy.cluster.hierarchy import dendrogram

    X = np.random.default_rng(0).normal(size=(40, 5)) + np.repeat([0, 6], 20)[:, None]
    model = hd.SHC(n_sim=50, n_jobs=1, random_state=0).fit(X)
    hd.plots.dendrogram(model, ax)
    theirs = dendrogram(model.linkage_, no_plot=True)
    expected = np.stack([(np.array(theirs["icoord"]) - 5) / 10, theirs["dcoord"]], axis=2)
    ours = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(ours, expected[np.argsort(expected[:, 1, 1])])
    assert [len(line.get_xdata()) for line in ax.lines] == [1, 2]


@pytest.mark.parametrize(
    ("name", "given", "options", "message"),
    [
        ("heatmap", np.zeros((3, 3)), {}, "discover"),
        ("heatmap", made.findings(), {"n_features": 0}, "n_features"),
        ("scores", made.findings(), {"ax": np.empty(2)}, "one Matplotlib Axes"),
        ("comparison", made.findings(), {}, "no 'known' labels"),
        ("embedding", made.findings(), {"column": "colour"}, "must be one of"),
        ("histogram", made.findings(), {"feature": "absent"}, "'g0', 'g1'"),
        ("splits", replace(made.findings(), tests=()), {}, "no test"),
        ("boundaries", made.findings(), {}, "no boundary with a histogram"),
        ("boundaries", made.hierarchy(), {"split": 7}, r"\(0, 1 and 2\), but it is 7"),
        ("dotplot", made.one_cluster(), {}, "has 1 cluster"),
        ("dotplot", made.findings(), {"level": "type"}, "must be one of"),
        ("composition", made.findings(), {}, "no 'batch' labels"),
        ("dendrogram", made.findings(), {}, "SHC"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_the_reason(name, given, options, message):
    with pytest.raises(hd.InputError, match=message):
        getattr(hd.plots, name)(given, **options)


@pytest.mark.parametrize(
    "vision",  # Machado, Oliveira and Fernandes (2009): protanopia, deuteranopia, tritanopia.
    [
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    ],
)
def test_colours_stay_apart_for_the_colour_blind(vision):
    linear = np.array([to_rgb(colour) for colour in (*SAFE, NOISE)]) ** 2.2
    seen = (linear @ np.transpose(vision)).clip(0, 1)
    to_xyz = [[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]]
    x, y, z = np.cbrt(to_xyz @ seen.T)
    lab = np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(lab, 2)) > 10

"""The awkward and the real files of the shared folder, with values from their own libraries."""

import numpy as np
import pytest

from hdclust_gpu import discover, read_matrix
from tests.io.samples import dense

pytestmark = pytest.mark.filterwarnings("error::hdclust_gpu.HdclustWarning")


@pytest.mark.parametrize(
    ("name", "shape", "total", "samples", "features"),
    [
        ("sequence_table.rds", (24, 150), 259558, {}, {}),
        ("taxa_in_rows.rds", (24, 150), 259558, {}, {}),
        ("data_frame.rds", (12, 200), 785586, {"": "sample1"}, {"": "gene1"}),
        ("two_modalities.h5mu", (30, 100), 12962, {}, {}),
        ("../data/formats/mdata_axis0.h5mu", (100, 20), 199900, {}, {}),
        ("layers_of_same_cells.rds", (60, 200), 30340, {}, {}),
        ("workspace.RData", (12, 200), 785586, {}, {}),
        ("phyloseq.rds", (24, 150), 259558, {"site": "gut"}, {}),
        (
            "../data/formats/soilrep.RData",
            (56, 16825),
            98022,
            {"": "a_C026", "Treatment": "UC"},
            {"": "OTU_R0"},
        ),
        ("version_1.biom", (12, 60), 15466, {"site": "gut"}, {}),
        ("voom.rds", (12, 200), 26536.05, {}, {"symbol": "Zt1"}),
        ("matrix_in_cell.mat", (12, 60), 15466, {}, {}),
        (
            "with_metadata.biom",
            (12, 60),
            15466,
            {"site": "gut"},
            {"taxonomy": "k__Invented; g__Genus0"},
        ),
        ("with_genes.rds", (12, 200), 785586, {}, {"symbol": "Zt1"}),
        ("otus.shared", (12, 60), 15466, {"": "swab1"}, {"": "Otu001"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_right_results(shared, name, shape, total, samples, features):
    """`samples` and `features` hold the first one's annotations, and its name under ""."""
    data = read_matrix(shared / "cases2" / name, feature_type="mod1" if "axis0" in name else None)

    assert data.X.shape == shape
    assert dense(data.X).sum(dtype=float) == pytest.approx(total, abs=0.01)
    for table, expected in ((data.annotations, samples), (data.feature_annotations, features)):
        assert expected.items() <= {"": table.index[0], **table.iloc[0]}.items()


@pytest.mark.parametrize(
    ("names", "sizes"),
    [
        (["filtered_1.csv", "filtered_2.csv"], [100, 30]),
        (["panel_1.fcs", "panel_2.fcs"], [200] * 4),
        (["layers_of_same_cells.rds"], [60]),
    ],
)
def test_right_clusters(shared, names, sizes):
    result = discover(read_matrix([shared / "cases2" / name for name in names]), random_state=0)
    assert np.bincount(result.labels).tolist() == sizes

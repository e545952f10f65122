"""Files that their formats' own libraries wrote, by the two scripts in `written/`."""

import gzip
import json
import lzma
import re
from pathlib import Path

import numpy as np
import pytest

from hdclust_gpu import InputError, read_matrix
from tests.io.samples import CELLS, dense

FOLDER = Path(__file__).with_name("written")
X, GENES = np.arange(1, 49).reshape(6, 8), [f"g{n}" for n in range(8)]
FILES = sorted(path.name for path in FOLDER.iterdir() if path.stem != "make" and path.is_file())
UNDESCRIBED = ("cells.mat.xz", "otu_table.rds", "seurat_tags.rds", "multiple.rds")


def unpacked(name):
    content = (FOLDER / name).read_bytes()
    return content if name.endswith(".biom") else lzma.decompress(content)


@pytest.mark.filterwarnings("error::hdclust_gpu.HdclustWarning")
@pytest.mark.parametrize("name", FILES)
def test_values_names_and_annotations(read_text, name):
    data = read_text(unpacked(name), "data")

    assert np.array_equal(dense(data.X), X)
    assert (data.sample_names.tolist(), data.feature_names.tolist()) == (CELLS, GENES)
    if name not in UNDESCRIBED:
        assert data.annotations["kind"].dropna().to_dict() == dict(
            zip(CELLS, "aabbc", strict=False)
        )


@pytest.mark.parametrize(
    ("name", "column", "start"),
    [
        ("dgelist.rds", "symbol", ["A", "B"]),
        ("elist.rds", "symbol", ["A", "B"]),
        ("phyloseq.rds", "Genus", ["A", "B"]),
        ("version_1.biom", "taxonomy", ["k__Bacteria", "k__Bacteria; g__B"]),
        ("version_2.biom.xz", "taxonomy", ["k__Bacteria", "k__Bacteria; g__B"]),
    ],
)
def test_what_describes_the_features(name, column, start):
    assert read_matrix(FOLDER / name).feature_annotations[column].tolist()[:2] == start


def test_annotations_of_every_type():
    data = read_matrix(FOLDER / "experiment.rds")

    assert data.annotations.loc["c1"].to_dict() == {
        **{"kind": "a", "day": "2024-02-29", "time": "2024-01-02T03:04:06", "flag": 0},
        **{"big": 2**40 + 1, "tags": "a", "sets": "1; 2", "number": "12"},
        **{"inner.x": 2, "pair.u": 2, "pair.v": 8},
    }
    assert "These annotations have no plain value in each row: 'bytes'." in data.notes


def test_each_sample_of_a_multiple_experiment_has_its_patients_row():
    genes = read_matrix(FOLDER / "multiple.rds")
    proteins = read_matrix(FOLDER / "multiple.rds", feature_type="protein")

    assert genes.annotations["kind"].tolist() == list("aabbba")
    assert (proteins.X.tolist(), proteins.annotations["kind"].tolist()) == (
        [[1, 2], [3, 4]],
        [*"ab"],
    )


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("seurat_tags.rds", {"feature_type": "Antibody Capture"}, X[:, :2] + 100),
        ("seurat_split.rds", {"layer": "counts.corrected"}, 2 * X),
        ("seurat_split.rds", {"layer": "counts.y"}, X[1::2]),
        ("elist.rds", {"layer": "weights"}, 0 * X),
        ("modalities.h5mu.xz", {"feature_type": "prot"}, -X),
    ],
)
def test_other_parts_can_be_chosen(name, options, expected):
    assert np.array_equal(dense(read_matrix(FOLDER / name, **options).X), expected)


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_is_cut_short(read_text, name):
    content = unpacked(name)
    for size in (30, len(content) // 2, len(content) - 9):
        with pytest.raises(InputError, match="cut short"):
            read_text(content[:size], "data", max_memory="200MB")


@pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")
@pytest.mark.parametrize("name", [name for name in FILES if name.endswith((".rds", ".biom"))])
def test_changed_bytes_raise_nothing_else(read_text, name):
    whole, rng, n_refused = np.frombuffer(unpacked(name), np.uint8), np.random.default_rng(0), 0
    for _ in range(10):
        changed = whole.copy()
        changed[rng.integers(20, len(whole), 3)] = rng.choice([0, 19, 127, 238, 255], 3)
        try:
            read_text(changed.tobytes(), "data", max_memory="200MB")
        except InputError:
            n_refused += 1
    assert n_refused


def test_a_dense_biom_table(read_text):
    table = json.loads(unpacked("version_1.biom")) | {"matrix_type": "dense", "data": X.T.tolist()}
    assert np.array_equal(read_text(json.dumps(table, sort_keys=True)).X, X)


def test_biom_metadata_without_keys(read_text):
    table = json.loads(unpacked("version_1.biom"))
    table["rows"] = [{"id": gene, "metadata": ["k__A", "g__B"]} for gene in GENES]
    assert read_text(json.dumps(table)).feature_annotations["metadata"]["g0"] == "k__A; g__B"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": [10**9, 10**9]}, "claims the shape"),
        ({"data": [[0, 6, 1.0]]}, "outside its table"),
        ({"data": [[-1, 0, 1.0]]}, "outside its table"),
        ({"matrix_type": "dense"}, "8 names .* side of 48"),
        ({"data": [[0, 0, 1]] * 600_000}, "memory"),
    ],
    ids=range(5),
)
def test_biom_tables_that_contradict_themselves_or_do_not_fit(read_text, change, message):
    text = json.dumps(json.loads(unpacked("version_1.biom")) | change)
    with pytest.raises(InputError, match=message):
        read_text(gzip.compress(text.encode(), 1), max_memory="100MB")


MOTHUR = "label\tGroup\tnumOtus\tOtu1\tOtu2\t\n0.03\t01\t2\t5\t0\t\n0.03\t02\t2\t1\t7\t\n"


@pytest.mark.parametrize("text", [MOTHUR, "Otu1,Num Otus,Otu2,group\n5,2,0,01\n1,2,7,02\n"])
def test_mothur_names_its_samples_by_group(read_text, text):
    data = read_text(text, "a.shared")
    assert (data.X.tolist(), data.sample_names.tolist()) == ([[5, 0], [1, 7]], ["01", "02"])


@pytest.mark.parametrize(
    "rows", ["0.05\t01\t2\t5\t0\t\n", "0.05\t01\t1\t5\t\n0.05\t02\t1\t8\t\n" * 3]
)
def test_mothur_tables_of_several_distances_are_not_stacked(read_text, rows):
    with pytest.raises(InputError, match=re.escape("labels '0.03', '0.05'")):
        read_text(MOTHUR + rows, "a.shared")

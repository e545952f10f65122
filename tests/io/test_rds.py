"""R files, written here as the manual "R Internals" describes serialisation."""

import gzip
import struct

import numpy as np
import pytest
from scipy import sparse

from hdclust_gpu import HdclustWarning, InputError, read_matrix
from tests.io.samples import CELLS, COUNTS, GENES, dense

PCA = np.arange(12.0).reshape(6, 2)


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def text(value):
    return ints(9 | 8 << 12, len(value.encode())) + value.encode()


def pairs(items):
    return b"".join(ints(2 | 1 << 10, 1) + text(k) + r(v) for k, v in items.items()) + ints(254)


def r(value, attributes=()):
    """Serialise a value: a dict is a named list, None an S4 object, and bytes are done already."""
    attributes = dict(attributes)
    if isinstance(value, bytes):
        return value
    if isinstance(value, dict):
        return r(tuple(value.values()), {"names": list(value)} | attributes)
    if value is None:
        kind, body = 25, b""
    elif isinstance(value, tuple):
        kind, body = 19, ints(len(value)) + b"".join(map(r, value))
    elif (array := np.atleast_1d(value)).dtype.kind == "U":
        kind, body = 16, ints(array.size) + b"".join(map(text, array))
    else:
        kind, code = {"f": (14, ">f8"), "i": (13, ">i4"), "b": (10, ">i4")}[array.dtype.kind]
        body = ints(array.size) + array.astype(code).tobytes("F")
    return ints(kind | bool(attributes) << 9) + body + (pairs(attributes) if attributes else b"")


def s4(kind, **slots):
    return r(None, {key.replace("_dot_", "."): v for key, v in slots.items()} | {"class": kind})


def matrix(X, *names):
    return r(X, {"dim": list(X.shape)} | ({"dimnames": names} if names else {}))


def dgc(X, *names, **damage):
    X = sparse.csc_array(X)
    slots = {"i": X.indices, "p": X.indptr, "Dim": list(X.shape), "x": X.data} | damage
    return s4("dgCMatrix", **slots, Dimnames=names or (ints(254), ints(254)))


def frame(columns, names):
    return r(columns, {"class": "data.frame", "row.names": names})


def factor(codes, levels):
    return r(codes, {"levels": levels, "class": "factor"})


KIND = factor([1, 1, 2, 2, 1, -(2**31)], ["B", "Té"])


def seurat(assay):
    return s4(
        "Seurat",
        assays={"ADT": s4("Assay", counts=dgc(COUNTS.T[:2], ["t1", "t2"], CELLS)), "RNA": assay},
        meta_dot_data=frame({"kind": KIND}, CELLS),
        active_dot_assay="ADT",
        reductions={"pca": s4("DimReduc", cell_dot_embeddings=matrix(PCA, CELLS, ["a", "b"]))},
    )


ODD = np.arange(6) % 2 == 1
LAYERS = ["counts.a", "counts.b"]
COUNTED, LOGGED = dgc(COUNTS.T, GENES, CELLS), dgc(np.log1p(COUNTS.T), GENES, CELLS)
EXPERIMENTS = {
    "seurat 3": seurat(s4("Assay", counts=COUNTED, data=LOGGED)),
    "seurat 5, split": seurat(
        s4(
            "Assay5",
            layers={"counts.a": dgc(COUNTS[ODD].T), "counts.b": matrix(COUNTS[~ODD].T)},
            cells=matrix(np.column_stack([ODD, ~ODD]), CELLS, LAYERS),
            features=matrix(np.ones((4, 2), bool), GENES, LAYERS),
        )
    ),
    "bioconductor": s4(
        "SingleCellExperiment",
        assays=s4("SimpleAssays", data=s4("List", listData={"log": LOGGED, "counts": COUNTED})),
        colData=s4("DFrame", rownames=CELLS, listData={"kind": KIND}),
        int_colData=s4("DFrame", listData={"reducedDims": {"pca": matrix(PCA)}}),
    ),
}


@pytest.fixture
def read_r(write):
    def read(content, workspace=False, **options):
        start = b"RDX2\n" * workspace + b"X\n" + ints(2, 0x40200, 0x20300)
        return read_matrix(write(gzip.compress(start + content), "data.rds"), **options)

    return read


@pytest.mark.parametrize("name", EXPERIMENTS)
@pytest.mark.parametrize("workspace", [False, True])
def test_an_experiment_gives_its_counts_annotations_and_embeddings(read_r, name, workspace):
    content = EXPERIMENTS[name]
    data = read_r(pairs({"m": matrix(PCA), "it": content}) if workspace else content, workspace)

    assert np.array_equal(dense(data.X), COUNTS)
    assert (data.sample_names.tolist(), data.feature_names.tolist()) == (CELLS, GENES)
    assert data.annotations["kind"].tolist() == ["B", "B", "Té", "Té", "B", None]
    assert np.array_equal(data.embeddings["pca"], PCA)


def test_a_table_of_classes_beside_a_matrix_is_weak_evidence_of_its_samples(read_r):
    values, about = matrix(np.tile(COUNTS.T, (2, 1)), [*"ABCDEFGH"], CELLS), {"site": [*"xxxyyy"]}
    with pytest.warns(HdclustWarning, match="in columns is a guess: 'site'"):
        data = read_r(pairs({"m": values, "t": frame(about, CELLS[::-1])}), workspace=True)
    assert data.annotations["site"].tolist() == [*"yyyxxx"]


def test_other_layers_and_assays_can_be_chosen(read_r):
    content = EXPERIMENTS["seurat 3"]

    assert np.array_equal(dense(read_r(content, layer="data").X), np.log1p(COUNTS))
    assert read_r(content, feature_type="adt").feature_names.tolist() == ["t1", "t2"]
    with pytest.raises(InputError, match=r"no matrix 'raw'\. Choose among 'counts', 'data'"):
        read_r(content, layer="raw")


@pytest.mark.parametrize(
    "content",
    [
        COUNTED,
        matrix(COUNTS.astype(int), CELLS, GENES),
        matrix(COUNTS.T, [f"gene{n}" for n in range(4)], CELLS),
        frame(dict(zip(GENES, COUNTS.T, strict=True)) | {"n": factor([1] * 6, ["7"])}, CELLS),
        r({"x": matrix(COUNTS.T, GENES, CELLS), "samples": frame({"kind": KIND}, CELLS)}),
        r({"x": matrix(COUNTS.T, GENES, CELLS), "meta": frame({"id": CELLS}, [-(2**31), -6])}),
        frame(dict(zip(GENES, COUNTS.T, strict=True)) | {"lists": (["a", "b"],) * 6}, CELLS),
    ],
    ids=["sparse", "integers", "genes in rows", "data frame", "list", "tibble", "list column"],
)
def test_matrices_and_data_frames(read_r, content):
    data = read_r(content)

    assert np.array_equal(dense(data.X), COUNTS)
    assert data.sample_names.tolist() == CELLS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EXPERIMENTS["seurat 3"][:-150], "cut short"),
        (r({"qr": matrix(PCA)}, {"class": "lm"}), "It holds 'lm', but no matrix"),
        (r({"a": matrix(PCA), "b": matrix(PCA)}), "Choose among 'a', 'b' with --layer"),
        (ints(19, 1) * 100_000, "nested too deeply"),
        (ints(14 | 1 << 9, 2**31 - 1) + bytes(80), "cut short"),
        (r(PCA, {"dim": [60, 20]}), "claims the shape"),
        (ints(238, 2, 1) + text("compact_intseq") + ints(254) + r([1e12, 1, 1]), "memory"),
        (ints(19, 10**7) + bytes(10**7), "memory"),
        (ints(12), "no known type"),
        (matrix(PCA) + ints(254), "goes on after its last object"),
        (dgc(COUNTS, Dim=[2**31 - 1, 4]), "memory"),
        (dgc(np.eye(2), i=[0, 2]), "sparse matrix is damaged"),
        (seurat(s4("Assay", counts=s4("DelayedMatrix"))), "'DelayedMatrix'.*saveRDS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused(read_r, content, message):
    with pytest.raises(InputError, match=message):
        read_r(content, max_memory="2GB")

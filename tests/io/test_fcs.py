import numpy as np
import pytest

from hdclust_gpu import HdclustWarning, InputError, read_matrix
from tests.io.samples import write_fcs

NAMES = ["FSC-A", "FL1", "Time", "FL2"]
EVENTS = np.random.default_rng(0).integers(0, 1000, (50, 4)).astype(np.float64)
SPILL = np.array([[1, 0.25], [0.125, 1]])
SPILL_TEXT = {"$SPILLOVER": "2,FL2,FL1,1,0.25,0.125,1"}


@pytest.fixture
def save(tmp_path):
    def write(keywords=(), events=EVENTS, names=NAMES, **options):
        return write_fcs(tmp_path / "events.fcs", events, names, keywords, **options)

    return write


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", ">u2", "<u2", ">u4"])
def test_types_and_byte_orders(save, dtype):
    assert np.array_equal(read_matrix(save(dtype=dtype)).X, EVENTS)


def test_integers_are_masked_and_scaled(save):
    keywords = {"$P1G": 4, "$P2E": "4,0", "$P3G": 9, "$TIMESTEP": 0.5, "$P4E": "2,0.1"}
    X = read_matrix(save(keywords, EVENTS + 2**12, dtype="<u2")).X

    scatter, first, time, second = EVENTS.T
    expected = [scatter / 4, 10 ** (4 * first / 1024), time / 2, 0.1 * 10 ** (2 * second / 1024)]
    np.testing.assert_allclose(X.T, expected, rtol=1e-14)


def test_compensation_undoes_spillover(save):
    measured = EVENTS.copy()
    measured[:, [3, 1]] = EVENTS[:, [3, 1]] @ SPILL
    path = save(SPILL_TEXT, measured)

    data = read_matrix(path)
    np.testing.assert_allclose(data.X, EVENTS, atol=1e-9)
    assert "--no-compensate" in data.notes[0]
    assert np.array_equal(read_matrix(path, compensate=False).X, measured)
    # A channel is compensated with the others even when they are not asked for.
    np.testing.assert_allclose(read_matrix(path, channels="FL1").X[:, 0], EVENTS[:, 1], atol=1e-9)


def test_transformed_values_are_compensated_only_on_request(save):
    events = np.arcsinh(EVENTS / 150)
    path = save(SPILL_TEXT, events, dtype="<f8")

    data = read_matrix(path)
    assert data.transformed
    assert np.array_equal(data.X, events)
    with pytest.warns(HdclustWarning, match="look transformed"):
        assert not np.array_equal(read_matrix(path, compensate=True).X, events)


@pytest.mark.parametrize("entry", ["2,FL1,FL2,1,1,1,1", "2,FL1,FL9,1,0,0,1", "2,FL1,FL2,1,0", "x"])
def test_unusable_spillover(save, entry):
    with pytest.raises(InputError, match="--no-compensate"):
        read_matrix(save({"SPILL": entry}))
    assert np.array_equal(read_matrix(save({"SPILL": entry}), compensate=False).X, EVENTS)


def test_nothing_to_compensate_with(save):
    with pytest.raises(InputError, match="no spillover matrix"):
        read_matrix(save(), compensate=True)


def test_channels_by_detector_or_marker(save):
    path = save({"$P1S": "", "$P2S": "CD4/CD8", "$P4S": "CD3"})

    data = read_matrix(path, channels=["cd3", "FSC-A,CD4/CD8"])
    assert np.array_equal(data.X, EVENTS[:, [3, 0, 1]])
    assert data.feature_annotations["symbol"].tolist() == ["CD3", "FSC-A", "CD4/CD8"]
    assert (data.clustered.all(), list(data.left_out)) == (True, ["Time"])
    assert read_matrix(path, exclude="CD3").clustered.tolist() == [False, True, False, False]
    with pytest.raises(InputError, match=r"no channel 'CD19'.*'FL2 \(CD3\)'"):
        read_matrix(path, channels=["CD19"])
    with pytest.raises(InputError, match="Name the detector"):
        read_matrix(save({"$P2S": "CD3", "$P4S": "CD3"}), channels=["CD3"])


def test_mass_cytometry(save):
    data = read_matrix(save(names=["Event_length", "Nd142Di", "Ir191Di", "Time"]))

    assert data.cofactor == 5
    assert data.feature_names[data.clustered].tolist() == ["Nd142Di"]
    assert data.left_out["Ir191Di"] == "DNA"


@pytest.mark.parametrize(
    ("header_offsets", "keywords"),
    [((0, 0), {}), ((2000, 2800), {"$ENDDATA": 2800}), ((1900, 2799), {}), (None, {"$ENDDATA": 5})],
)
def test_offsets_are_settled_by_the_size(save, header_offsets, keywords):
    assert np.array_equal(read_matrix(save(keywords, header_offsets=header_offsets)).X, EVENTS)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"$TOT": 49}, "call for 784 bytes"),
        ({"$TOT": 10**12}, "needs about"),
        ({"$TOT": 0}, "0 events"),
        ({"$BYTEORD": "3,4,1,2"}, "byte order"),
        ({"$DATATYPE": "A"}, "not supported"),
        ({"$MODE": "C"}, "list mode"),
    ],
)
def test_refusals(save, keywords, message):
    with pytest.raises(InputError, match=message):
        read_matrix(save(keywords))


def test_further_data_sets_are_announced(save):
    with pytest.warns(HdclustWarning, match="Only the first"):
        assert np.array_equal(read_matrix(save({"$NEXTDATA": 2800})).X, EVENTS)


def test_floats_are_linear_whatever_their_keyword(save):
    data = read_matrix(save({"$P2E": "4,1"}))

    assert np.array_equal(data.X, EVENTS)
    assert "$PnE of 'FL1'" in data.notes[0]


def test_a_spillover_keyword_without_numbers_is_none(save):
    assert np.array_equal(read_matrix(save({"$SPILLOVER": "2,FL1,FL2"})).X, EVENTS)


@pytest.mark.parametrize(("order", "weights"), [("1,2,3,4", [0, 8, 16]), ("4,3,2,1", [16, 8, 0])])
def test_integers_of_three_bytes(save, order, weights):
    raw = EVENTS[:, :3].astype(int) % 256
    path = save({"$BYTEORD": order, "$P1B": 24, "$P1R": 2**24}, raw, ["FL1"], dtype="u1")

    assert np.array_equal(read_matrix(path).X.ravel(), (raw << weights).sum(axis=1))


def test_a_file_cut_short_gives_the_sizes(save):
    path = save()
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"800 bytes of events, and 700 are there.* of 2,700"):
        read_matrix(path)

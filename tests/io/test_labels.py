import numpy as np
import pandas as pd
import pytest

from hdclust_gpu import InputError
from hdclust_gpu.io.labels import read_labels

NAMED = "id,x,kind\ns-1,1,a\ns2,2,b\n=3,3,a\n004,4,\n"
NAMELESS = "x,y\n1,2\n3,4\n5,6\n7,8\n"


@pytest.fixture
def labels(read_text, write):
    def read(text, column=None, matrix=NAMED, name="labels.txt", **options):
        return read_labels(write(text, name), read_text(matrix), column, **options)

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a\nb\na\nb\n", "abab"),
        ("kind\na\nb\na\nb\n", "abab"),
        ("# exported\nkind\na\nb\na\nb\n", "abab"),
        ("a b a b\n", "abab"),
        ("5\r\n-1\r\n5\r\n7\r\n", [5, -1, 5, 7]),
        ("y\n1.0\n2.0\n1.0\n2.0\n", [1, 2, 1, 2]),
        ("1.000000000000000000e+00\n1.2e+01\n" * 2, [1, 12, 1, 12]),
        ("True\nFalse\nTrue\nTrue\n", ["True", "False", "True", "True"]),
        ("cluster 1\ncluster 2\n" * 2, ["cluster 1", "cluster 2"] * 2),
        ("B\nT, naive\n" * 2, ["B", "T, naive"] * 2),
        ("01\n1\n01\n1\n", ["01", "1"] * 2),
        ("a\nNA\na\nb\n", ["a", None, "a", "b"]),
        ("name,kind\n004,d\n=3,c\ns2,b\ns-1,a\n", "abcd"),
        ("004;d\n=3;c\ns2;b\ns-1;a\n", "abcd"),
        ("004 1\n=3 1\ns2 2\ns-1 2\n", [2, 2, 1, 1]),
        ("kind,name\nd,004\nc,=3\nb,s2\na,s-1\ne,other\n", "abcd"),
        ('"kind"\n"X004","d"\n"X.3","c"\n"s2","b"\n"s.1","a"\n', "abcd"),
        ("sample,cluster,confidence\ns2,1,0.5\n'=3,-1,0.5\n004,0,1\ns-1,0,1\n", [0, 1, -1, 0]),
        (",kind\n0,a\n1,b\n2,a\n3,b\n", "abab"),
        ("4 2 1\n# a b\na b a b\n", "abab"),
        ("4 2 1\n# ALL AML\n0\t1\t1\t0\n", ["ALL", "AML", "AML", "ALL"]),
        ("4 2 1\n# ALL AML\n1 1 0 0\n", [1, 1, 0, 0]),
    ],
)
def test_forms_of_label_files(labels, text, expected):
    assert labels(text).values.tolist() == list(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sample,cluster\n4,1\n3,1\n2,0\n1,7\n", [7, 0, 1, 1]),
        (",kind\n0,a\n1,b\n2,c\n3,c\n", "abcc"),
        ("name,kind\nw,a\nx,b\ny,c\nz,c\n", "abcc"),
        ("2\n1\n4\n3\n", [2, 1, 4, 3]),
    ],
)
def test_a_matrix_without_names(labels, text, expected):
    assert labels(text, matrix=NAMELESS).values.tolist() == list(expected)


def test_an_annotation(read_text):
    data = read_text(NAMED)

    found = read_labels("kind", data)
    assert (found.values.tolist(), found.name) == (["a", "b", "a", None], "kind")
    assert found.known.tolist() == [True, True, True, False]
    with pytest.raises(InputError, match=r"neither a file nor.*Did you mean 'kind'"):
        read_labels("Kind", data)


def test_workbook_and_array(read_text, tmp_path):
    data = read_text(NAMED.replace("=", ""))
    frame = pd.DataFrame({"group": [1, 2, 3, 3]}, data.sample_names)
    frame[::-1].to_excel(tmp_path / "labels.xlsx")
    np.save(tmp_path / "labels.npy", frame["group"].to_numpy())

    for name in ("labels.xlsx", "labels.npy"):
        assert read_labels(tmp_path / name, data).values.tolist() == [1, 2, 3, 3]


def test_choosing_among_columns(labels):
    text = "id,sex,site,batch\ns-1,f,x,1\ns2,m,x,1\n=3,f,y,2\n004,m,y,2\n"

    with pytest.raises(InputError, match=r"'sex', 'site', 'batch'.*--labels-column"):
        labels(text)
    assert labels(text, "site").values.tolist() == list("xxyy")
    assert labels(text, role="batch").values.tolist() == [1, 1, 2, 2]
    guessed = labels(text.replace("site", "cell_type"))
    assert (guessed.name, "'sex', 'batch'" in guessed.notes[0]) == ("cell_type", True)
    with pytest.raises(InputError, match="Did you mean 'site'"):
        labels(text, "sites")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\nb\na\n", "3 labels, but there are 4"),
        ("label\na\nb\na\n", "3 labels under the header"),
        ("c\nb\na\nb\n", "3 labels under the header 'c'"),
        ("a\nb\na\nb\na\n", "5 labels, but there are 4"),
        ("0\n1\n0\n1\n0\n", "5 labels"),
        ("id,kind\ns-1,a\ns2,b\n=3,a\ns9,b\n", r"not in it: '004'.*no samples: 's9'"),
        ("id,kind\nw,a\nx,b\ny,a\nz,b\n", "4 of the 4 samples are not in it"),
        ("id,kind\ns-1,a\ns2,b\n=3,a\n004,b\ns2,a\n", "'s2' more than once"),
        ("kind\nNA\nNA\nNA\nNA\n", "no labels"),
        ("4 2 1\n# a b\na b a\n", "announces 4 samples"),
        ("#numeric\n#dose\n1 2 3 4\n", "continuous"),
    ],
)
def test_mismatches(labels, text, message):
    with pytest.raises(InputError, match=message):
        labels(text)

"""One table, saved in many ways, reads to the same values and names."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdclust_gpu import HdclustWarning, InputError, read_matrix
from hdclust_gpu.io.table.cells import Cells, Dialect, cell_blocks

CLEAN = "id,Größe,b,c\ns1,1.5,-2,300.25\ns2,0.125,4,1e-05\ns3,7,8.5,9\n"
VALUES = [[1.5, -2, 300.25], [0.125, 4, 1e-5], [7, 8.5, 9]]
LINES = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/table.csv", text)
        archive.writestr("__MACOSX/._table.csv", b"\0")
    return buffer.getvalue()


def quoted(text, separator):
    return "\n".join('"' + line.replace(separator, '","') + '"' for line in text.splitlines())


FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "runs of spaces": "\n".join("  " + line.replace(",", "   ") + " " for line in LINES),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": quoted(EUROPEAN, ";"),
    "quoted": quoted(CLEAN, ","),
    "padded cells": CLEAN.replace(",", " , "),
    "no-break spaces": CLEAN.replace(",", "\xa0,"),
    "typographic minus": CLEAN.replace("-2", "\u22122"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "title": "Results of the second run\n\n" + CLEAN,
    "title with commas": "Results, second run, lab 2, final\n" + CLEAN,
    "padded title": "Results,,,\nExported,2024,,\n,,,\n" + CLEAN,
    "title over spaces": "Results of second run\n" + CLEAN.replace(",", " "),
    "title over semicolons": "Results, 2,5, final\n" + EUROPEAN,
    "remarks": "# a, b, c, d\n#x\n" + CLEAN + "# end\n",
    "commented header": "#" + CLEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "empty last columns": CLEAN.replace("\n", ",,\n"),
    "separator after each row": LINES[0] + "\n" + "".join(f"{line},\n" for line in LINES[1:]),
    "margin": "".join(f",,{line}\n" for line in LINES),
    "short header": CLEAN.removeprefix("id,"),
    "short header and spaces": CLEAN.removeprefix("id,").replace(",", " "),
    "short header, padded": CLEAN.removeprefix("id,").replace("c\n", "c,\n"),
    "empty corner": CLEAN.removeprefix("id"),
    "units": CLEAN.replace("c\n", "c\n,mg,cm,s\n"),
    "totals": CLEAN + "Total,8.625,10.5,309.25\n",
    "footnote": CLEAN + ",,,\nSource: our own lab,,,\n",
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "gzip twice": gzip.compress(gzip.compress(CLEAN.encode(), mtime=0), mtime=0),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_same_table(read_text, form):
    data = read_text(FORMS[form])

    assert data.X.tolist() == VALUES
    assert data.sample_names.tolist() == ["s1", "s2", "s3"]
    assert data.feature_names.tolist() == ["Größe", "b", "c"]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a\tb\n1,234.5\t12\n2,000\t1,000,000\n", {}),
        ("a;b\n1.234,5;12\n2.000;1.000.000\n", {}),
        ("a;b\n1 234,5;12\n2 000;1 000 000\n", {}),
        ("a;b\n1'234.5;12\n2'000;1'000'000\n", {}),
        ('a,b\n"1,234.5",12\n"2,000","1,000,000"\n', {"decimal": "."}),
    ],
)
def test_marks_between_thousands(read_text, text, options):
    assert read_text(text, **options).X.tolist() == [[1234.5, 12], [2000, 1e6]]


def test_narrow_tables_with_decimal_commas(read_text):
    assert read_text("x\n-0,6\n1,5\n").X.tolist() == [[-0.6], [1.5]]
    assert read_text("8,5\n1,05\n").X.tolist() == [[8.5], [1.05]]
    with pytest.warns(HdclustWarning, match="decimal comma"):
        assert read_text("8,5\n1,5\n").X.tolist() == [[8, 5], [1, 5]]
    assert np.nansum(read_text("a;b\n4,5;5,5\n;3,5\n1,5;2,5\n").X) == 17.5


def test_semicolons_in_the_names_of_a_table_with_spaces(read_text):
    data = read_text("id a b\nx 0.12345 1\ny;1 2.34567 2\nz;2 3.45678 NA\n")

    assert data.sample_names.tolist() == ["x", "y;1", "z;2"]


def test_a_mark_that_could_be_either(read_text):
    text = "a\tb\n1\t1,234\n2\t567\n"
    with pytest.raises(InputError, match=r"'1,234'.*--decimal"):
        read_text(text)
    assert read_text(text, decimal=".").X[0, 1] == 1234
    assert read_text(text, decimal=",").X[0, 1] == 1.234
    with pytest.warns(HdclustWarning, match="could be thousands"):
        assert read_text(text.replace(",", ".")).X[0, 1] == 1.234


def test_other_code_pages(read_text):
    content = "id,ген,b\ns1,1,2\ns2,3,4\n".encode("cp1251")
    with pytest.warns(HdclustWarning, match="--encoding"):
        read_text(content)
    assert read_text(content, encoding="cp1251").feature_names[0] == "ген"
    with pytest.raises(InputError, match="not valid utf-8"):
        read_text(content, encoding="utf-8")


def test_one_stray_byte_spoils_no_other_letter(read_text):
    data = read_text("id,é,".encode() + b"\xe9x\ns1,1,2\n")

    assert data.feature_names.tolist() == ["é", "éx"]


def test_numbers_are_rounded_as_python_rounds_them():
    rng = np.random.default_rng(0)
    doubles = rng.integers(0, 2**63 - 2**52, 3000).view(np.float64).tolist()
    doubles += (rng.normal(size=3000) * 10.0 ** rng.integers(-9, 9, 3000)).tolist()
    texts = [format(x, form) for x in doubles for form in ("", ".18e", ".16g", ".25f", ".6E")]
    # Halfway between two doubles, and just either side.
    texts += [f"{2**53 + 2 * k + 1}{tail}" for k in range(50) for tail in ("", ".0", ".00000001")]
    texts += ["0." + "0" * 30 + "123", "+.5", "5.", "-0", "1e-400", "4.9e-324", "00012", "1e23"]
    cells = Cells(",".join(texts).encode() + b"\n", Dialect(","))
    cells.interpret(cells.places(0))

    assert cells.values[: len(texts)].tolist() == [float(text) for text in texts]


@pytest.mark.parametrize("text", ["1e", "1e+", "-", "1.2.3", "1-2", "0x10", "1_000", "1 2", "e5"])
def test_near_numbers_are_not_numbers(read_text, text):
    with pytest.raises(InputError, match="Line 3, column 2"):
        read_text(f"a,b\n1,2\n3,{text}\n5,6\n7,8\n")


@given(
    st.lists(st.lists(st.text('ab1,"\n', max_size=4), min_size=1, max_size=4), max_size=6),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(1, 9),
)
def test_cells_agree_with_the_csv_module_however_the_text_is_cut(rows, line_end, size):
    rows = [[*row, "z"] for row in rows]
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator=line_end).writerows(rows)
    raw = buffer.getvalue().encode()
    blocks = cell_blocks((raw[at : at + size] for at in range(0, len(raw), size)), Dialect(","))

    found = [cells.row(row) for cells in blocks for row in range(len(cells))]

    assert [[cell.strip() for cell in row] for row in found] == [
        [cell.strip() for cell in row] for row in rows
    ]


NAMES = st.text("abé01 ,;\"'#<>=$-", max_size=5)


@settings(max_examples=120)
@given(
    names=st.lists(NAMES, min_size=12, max_size=12),
    shape=st.tuples(st.integers(2, 7), st.integers(2, 5)),
    seed=st.integers(0, 999),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "# made by a script", "Table"]),
    corner=st.sampled_from(["id", "", False]),
)
def test_random_tables_come_back(
    tmp_path_factory, names, shape, seed, marks, encoding, line_end, title, corner
):
    rng, names = np.random.default_rng(seed), [f"N{name}_{n}" for n, name in enumerate(names)]
    values = rng.normal(size=shape) * 10.0 ** rng.integers(-6, 7, shape[1])
    values[-1, -1] = np.nan if seed % 2 else 0
    frame = pd.DataFrame(values, names[: shape[0]], names[-shape[1] :])
    text = frame.to_csv(
        sep=marks[0], decimal=marks[1], na_rep="NA", lineterminator=line_end, index_label=corner
    )
    path = tmp_path_factory.getbasetemp() / "random.csv"
    path.write_bytes((title + line_end + text).encode(encoding))

    data = read_matrix(path)

    assert np.array_equal(data.X, values, equal_nan=True)
    assert data.sample_names.tolist() == frame.index.tolist()
    assert data.feature_names.tolist() == frame.columns.tolist()

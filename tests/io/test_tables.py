"""Names, annotations, missing values, orientation and mistakes in plain tables."""

import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from hdclust_gpu import HdclustWarning, InputError, read_matrix


def names(data):
    return data.sample_names.tolist(), data.feature_names.tolist()


def long_table(header, row, n_rows=600):
    return header + "".join(row.format(i, i % 7, i % 5 + 0.5) + "\n" for i in range(n_rows))


@pytest.mark.parametrize(
    ("text", "samples", "features"),
    [
        ("1.5,2\n3,4\n", ["1", "2"], ["1", "2"]),
        ("a,b\n1.5,2\n3,4\n", ["1", "2"], ["a", "b"]),
        ("x,1.5,2\ny,3,4\n", ["x", "y"], ["1", "2"]),
        ("#x,1.5,2\n#y,3,4\n", ["#x", "#y"], ["1", "2"]),
        ("# a b\n1.5 2\n3 4\n", ["1", "2"], ["a", "b"]),
        ("# a,b\n1.5,2\n3,4\n", ["1", "2"], ["a", "b"]),
        (",0,1\n0,1.5,2\n1,3,4\n", ["0", "1"], ["0", "1"]),
        ("id,001,002\n007,1.5,2\n7,3,4\n", ["007", "7"], ["001", "002"]),
        (",NA,1-Mar\nNA,1.5,2\n1-Mar,3,4\n", ["NA", "1-Mar"], ["NA", "1-Mar"]),
        ('"a" "b"\n"1" 1.5 2\n"2" 3 4\n', ["1", "2"], ["a", "b"]),
        ("a\tb\n001\t1.5\t2\nNA\t3\t4\n", ["001", "NA"], ["a", "b"]),
        ("country,2001,2002\nx,1.5,2\ny,3,4\n", ["x", "y"], ["2001", "2002"]),
        ('"10","3"\n1.5,2\n3,4\n', ["1", "2"], ["10", "3"]),
        ("g,a,b\nr,u,v\nid,,\nx,1.5,2\ny,3,4\n", ["x", "y"], ["a", "b"]),
        ("Patient ID,a,b\n17,1.5,2\n4,3,4\n", ["17", "4"], ["a", "b"]),
        ("wine,a,b\nred one,1.5,2\nno #2,3,4\n", ["red one", "no #2"], ["a", "b"]),
        ("a,b,name\n1.5,2,x\n3,4,y\n", ["x", "y"], ["a", "b"]),
        ("id,<script>,=1+1\n[red],1.5,2\n$x_$,3,4\n", ["[red]", "$x_$"], ["<script>", "=1+1"]),
    ],
)
def test_names_are_kept_as_typed(read_text, text, samples, features):
    data = read_text(text)

    assert data.X.tolist() == [[1.5, 2], [3, 4]]
    assert names(data) == (samples, features)


def test_integers_under_an_ordinary_heading_are_data(read_text):
    assert read_text("age,b\n31,2\n45,4\n").X.tolist() == [[31, 2], [45, 4]]
    assert read_text("age,b\n31,2\n45,4\n", row_names=True).sample_names.tolist() == ["31", "45"]
    assert read_text("id,b\n31,2\n45,4\n", row_names=False).X.shape == (2, 2)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("counts", [True, False])
def test_a_frame_with_default_names(tmp_path, index, counts):
    rng = np.random.default_rng(0)
    values = rng.poisson(3, (20, 6)) if counts else rng.normal(size=(20, 6))
    pd.DataFrame(values).to_csv(tmp_path / "frame.csv", index=index)

    data = read_matrix(tmp_path / "frame.csv")

    assert np.array_equal(data.X, values)
    assert data.feature_names.tolist() == list("012345")


def test_first_columns_that_only_look_like_names_or_data(read_text):
    assert read_text("protein,fat\n31,2\n45,4\n").X.tolist() == [[31, 2], [45, 4]]
    assert read_text("X,a\n1,5\n2,3\n3,8\n4,1\n").feature_names.tolist() == ["a"]
    assert read_text("X,Y\n1,5\n7,3\n3,8\n4,1\n").feature_names.tolist() == ["X", "Y"]


@pytest.mark.parametrize(("line", "count"), [("# a remark, at length\n", 5000), ("key: 1\n", 40)])
def test_many_lines_above_the_table(read_text, line, count):
    assert read_text(line * count + long_table("id,a,b\n", "s{},{},{}", 10)).X.shape == (10, 2)


@pytest.mark.parametrize("count", [1, 999, 1000, 2345])
def test_rows_without_names_are_numbered(read_text, count):
    data = read_text(long_table("a,b\n", "{1},{2}", count))

    assert data.sample_names.tolist() == [str(number + 1) for number in range(count)]


def test_options_settle_a_header_of_numbers(read_text):
    text = "3 2\n10,30,20\n1,2,3\n4,5,6\n"

    assert read_text(text, skip_lines=1).X.shape == (3, 3)
    assert names(read_text(text, skip_lines=1, header=True))[1] == ["10", "30", "20"]


def test_text_and_label_columns_are_annotations(read_text):
    rows = "".join(
        f"{'ns'[i % 2]},{i}.5,{i % 2},TRUE,{i},{i * i},2024-01-0{i + 1}\n" for i in range(6)
    )
    data = read_text("region,a,Class,ok,age,b,day\n" + rows, exclude="age")

    assert data.feature_names.tolist() == ["a", "b"]
    assert list(data.annotations) == ["region", "Class", "ok", "age", "day"]
    assert data.annotations["Class"].tolist() == [0, 1] * 3
    assert any("'region', 'Class'" in note for note in data.notes)


def test_an_unknown_column_gets_a_suggestion(read_text):
    with pytest.raises(InputError, match="Did you mean 'weight'"):
        read_text("height,weight\n1,2\n3,4\n", annotation_columns=["wieght"])


def test_columns_of_a_table_without_header_go_by_number(read_text):
    data = read_text("x,1,2,3\ny,4,5,6\n", exclude=["column 3"])

    assert data.X.tolist() == [[1, 3], [4, 6]]
    assert data.annotations["column 3"].tolist() == [2, 5]
    assert read_text("x,1,2,3\ny,4,5,6\n", exclude="3").X.tolist() == [[1, 2], [4, 5]]


@pytest.mark.parametrize("start", ["11869", "11869;12613"])
def test_feature_counts(read_text, start):
    data = read_text(
        '# Program:featureCounts v2.0.1; Command:"featureCounts" "-a" "x.gtf"\n'
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\ta.bam\tb.bam\n"
        f"g1\t1\t{start}\t12227\t+\t1735\t0\t1\ng2\t2\t14404\t14501\t-\t1351\t5\t7\n"
        "g3\tX\t17369\t17436\t-\t68\t2\t3\n"
    )

    assert data.X.tolist() == [[0, 5, 2], [1, 7, 3]]
    assert list(data.feature_annotations) == ["Chr", "Start", "End", "Strand", "Length"]


def test_rows_that_are_not_genes(read_text):
    data = read_text(
        "gene,symbol,a,b,c\ntype,,x,y,x\ng1,TP53,1,2,3\ng2,MYC,4,5,6\nbatch,,1,1,2\n__no_feature,,9,9,9\n"
    )

    assert data.X[:, data.clustered].tolist() == [[1, 4], [2, 5], [3, 6]]
    assert data.annotations.to_dict("list") == {"type": ["x", "y", "x"], "batch": [1, 1, 2]}
    assert data.feature_annotations["symbol"].tolist()[:2] == ["TP53", "MYC"]


def test_repeated_and_empty_names_lose_nothing(read_text):
    with pytest.warns(HdclustWarning, match="Renamed") as caught:
        data = read_text("id,a,a,,a_2\nx,1,2,3,4\nx,5,6,7,8\n,9,10,11,12\n")

    assert names(data) == (["x", "x_2", "3"], ["a", "a_3", "3", "a_2"])
    assert (data.X.sum(), len(caught)) == (78, 2)


@pytest.mark.parametrize("cell", ["", "NA", "NaN", "null", "#N/A", "inf", "-Inf", "1e999", '""'])
@pytest.mark.parametrize("header", ["", "a,b,c\n"])
def test_missing_values(read_text, cell, header):
    data = read_text(f"{header}{cell},2.5,3\n4.5,5,{cell}\n7.5,8,9\n")

    assert np.argwhere(np.isnan(data.X)).tolist() == [[0, 0], [1, 2]]


def test_a_row_without_numbers_is_kept_with_a_warning(read_text):
    with pytest.warns(HdclustWarning, match="line 3"):
        assert read_text("id,a,b\nx,1,2\nControls,,\ny,3,4\n").X.shape == (3, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,oops\n5,6\n", r"Line 3, column 2 \('b'\) has 'oops'"),
        ("a,b\n1,2\noops,4\n5,6\n", r"Line 3, column 1 \('a'\) has 'oops'"),
        ("a,b\n1,oops\n3,4\n", r"Line 2, column 2 \('b'\) has 'oops'"),
        ("a\noops\n3\n4\n", r"Line 2, column 1 \('a'\) has 'oops'"),
        ("1,oops,3\n4,5,6\n7,8,9\n", r"Line 1 .*'oops' in column 2"),
        ("1,oops\n4,5\n7,8\n", r"Line 1 .*'oops' in column 2"),
        ("title\n\na,b\r\n1,2\r\n\r\n3,4\r\n5,x\r\n", "Line 7, column 2"),
        ("a,b\n1,12%\n3,15%\n", r"Line 2, column 2 \('b'\) has '12%'"),
        ("a,b\n1,<0.1\n3,<0.1\n4,0.5\n", r"Line 2, column 2 \('b'\) has '<0.1'"),
        ("a,b,c\n1,2,3\n4,5\n7,8,9\n", "Line 3 ends at column 2 with '5'"),
        ("a,b,c\n4,5\n1,2,3\n7,8,9\n", "Line 2 ends at column 2"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "Line 4 ends at column 2"),
        ("4.5,5\n1.5,2,3\n7.5,8,9\n", "Line 1"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells, with '5' in column 3"),
        ("a,b\n3,4,5\n1,2\n6,7\n", "Line 2 has 3 cells"),
        ("a,b\n1,2\n3,4,5\n", "Line 3 has 3 cells"),
        ("a,b\n1.5,2,3\n4.5,5,6\n", "Line 1 .* has 2 cells"),
        ("a,b,c,d\n1,2,3\n4,5,6\n", "Line [12]"),
        ("a,b\n1,2\n3,4\na,b\n5,6\n", "Line 4, column 1"),
        ('id,a\nx,1\n"y,2\nz,3\n', "line 3 is never closed"),
        ('id,a,b\nx,1,2\n"y,2,3\nz",3,4\nw,5,6\n', "line 3 is not closed"),
        ("a,b\nx,y\nz,w\n", "no column of numbers"),
        (",90,80\n35,5,6\n17,8,9\n", "could be a header"),
        ("a,b\n", "no rows of values"),
        ("\n \n", "no table"),
        ("", "empty"),
        ("a,b\n1,\0\n", "zero bytes"),
    ],
)
def test_mistakes_are_named(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("x,1,oops", "Line 40,002, column 3"),
        ("x,1", "Line 40,002 ends"),
        ("x,1,2,3", "Line 40,002"),
    ],
)
def test_mistakes_far_into_a_file(read_text, last, message):
    with pytest.raises(InputError, match=message):
        read_text(long_table("sample,a,b\n", "s{},{},{}", 40_000) + last)


def test_text_that_starts_late_is_an_annotation(read_text):
    data = read_text(long_table("sample,a,note\n", "s{},{},", 40_000) + "x,1,checked\n")

    assert data.X.shape == (40_001, 1)
    assert data.annotations["note"].dropna().to_dict() == {"x": "checked"}


def test_truncated_gzip_gives_the_line(read_text):
    packed = gzip.compress(long_table("sample,a,b\n", "s{},{},{}", 90_000).encode(), 1)
    with pytest.raises(InputError, match=r"cut short, after about line \d\d,\d+"):
        read_text(packed[:-100])


@pytest.mark.parametrize(
    ("header", "row", "samples_in"),
    [
        (",a,b\n", "ENSG{:011},{},{}", "columns"),
        (",a,b\n", "{}_s_at,{},{}", "columns"),
        ("Gene Symbol,a,b\n", "g{},{},{}", "columns"),
        (",GSM1,GSM2\n", "g{},{},{}", "columns"),
        (",AAACCCAAGATTAGCA-1,AAACCCAAGATTAGCC-1\n", "g{},{},{}", "columns"),
        ("sample,TCGA-01,TCGA-02\n", "g{},{},{}", "columns"),
        ("", "ENSG{:011},{},{}", "columns"),
        (",a,b\n", "AAACCCAAGATTAGCA-{},{},{}", "rows"),
        (",ENSG00000000001,ENSG00000000002\n", "s{},{},{}", "rows"),
        ("cell,a,b\n", "c{},{},{}", "rows"),
        ("a,b\n", "{1},{2}", "rows"),
    ],
)
def test_names_settle_the_orientation(read_text, header, row, samples_in):
    data = read_text(long_table(header, row))

    assert data.samples_in == samples_in
    assert data.X.shape == ((600, 2) if samples_in == "rows" else (2, 600))


@pytest.mark.parametrize(("header", "row"), [("id,a,b\n", "g{},{},{}"), ("", "{1},{2}")])
def test_what_looks_like_a_gene_table_is_refused(read_text, header, row):
    with pytest.raises(InputError, match=r"2 samples x 501 features.*501 samples x 2 features"):
        read_text(long_table(header, row, 501))
    assert read_text(long_table(header, row, 500)).X.shape == (500, 2)
    assert read_text(long_table(header, row, 501), samples="columns").X.shape == (2, 501)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": "genes"}, "samples must be"),
        ({"encoding": "klingon"}, "not an encoding"),
        ({"separator": "::"}, "one character"),
        ({"header": 0}, "True, False or None"),
        ({"layer": "counts"}, "--layer .* does not apply"),
        ({"max_memory": "lots"}, "not an amount"),
    ],
)
def test_bad_options(read_text, options, message):
    with pytest.raises(InputError, match=message):
        read_text("a,b\n1,2\n", **options)


def test_importing_loads_no_format_library():
    heavy = {"pandas", "h5py", "anndata", "zarr", "openpyxl", "flowio"}
    code = (
        f"import sys, hdclust_gpu.io; sys.exit(str({heavy} & set(sys.modules)).strip('set()') or 0)"
    )

    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

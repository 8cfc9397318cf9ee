import math
import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lmigen.errors import LmigenError
from lmigen.files.data import load
from lmigen.files.tables import format_table, read_table

CLEAN = "t,y\n0.05,-1.5\n0.2,2e-3\n1,3\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
UNITS = ["-,-", "---,---", "–,–", "s,degC", "Seconds,Volts", "ms,furlongs", "s,N m", "in s,-"]


@pytest.fixture
def table(tmp_path):
    def table(text, encoding="utf-8", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(text.encode(encoding))
        return read_table(path, **options)

    return table


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        GERMAN,
        GERMAN.replace(";", "\t"),
        "sep=;\n" + GERMAN,
        "Run 3, motor A, cold\n\n" + GERMAN,
        "Run 3\n" + CLEAN,
        "Run 3,\n,\n" + CLEAN,
        "Run 3; cold\n" + CLEAN,
        "# Run 3, cold\n" + CLEAN,
        "# " + CLEAN,
        "# " + CLEAN.replace(",", "  "),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-1", "−1"),
        CLEAN.replace("y\n", "y\ns,m/s^2\n"),
        GERMAN.replace("y\n", "y\n[s];[counts]\n"),
        *(CLEAN.replace("y\n", f"y\n{units}\n") for units in UNITS),
        CLEAN.replace("\n", ";\n"),
        CLEAN + "# end\n",
        CLEAN.replace("0.2,", "% paused at 0.1, for 2 s, twice\n0.2,"),
        '"t","y"\n"0,05","-1,5"\n"0,2","2e-3"\n1,3',
    ],
)
def test_files_as_people_save_them(table, text):
    for encoding, newline in (
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-le", "\r"),
    ):
        read = table(text.replace("\n", newline), encoding)
        assert read.names == ("t", "y")
        assert read.matrix().tolist() == [[0.05, -1.5], [0.2, 0.002], [1, 3]]


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("0,1\n-2,-3\n", None, [[0, 1], [-2, -3]]),
        ("Matrix A\n0.5,1\n2,3\n", None, [[0.5, 1], [2, 3]]),
        ("0,5;1\n2;3,25\n", None, [[0.5, 1], [2, 3.25]]),
        ("   1.0e+00  -2.0e+00\n   3.0e+00   4.0e+00\n", None, [[1, -2], [3, 4]]),
        ("Log\nt\n0,05\n0,1\n1\n", None, [[0.05], [0.1], [1]]),
        ("Run 3, cold\nt\n0.5\n1\n", None, [[0.5], [1]]),
        ("a,b\n1,5\n2,5\n", None, [[1, 5], [2, 5]]),
        ("1,5\n2,5\n", ",", [[1.5], [2.5]]),
        ("1,5\n2,5\n", ".", [[1, 5], [2, 5]]),
        ("# state matrix A\n1 2 3\n4 5 6\n7 8 9\n", None, [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("# system A\n1 2\n3 4\n5 6\n", None, [[1, 2], [3, 4], [5, 6]]),
        ("#Motor A\n1 2\n3 4\n", None, [[1, 2], [3, 4]]),
        ("A =\n\n  1  2\n  3  4\n", None, [[1, 2], [3, 4]]),
        ("y;\n0,5;\n2,5;\n", None, [[0.5], [2.5]]),
        ("0.5,1;\n2,3;\n", None, [[0.5, 1], [2, 3]]),
        ("0 1;\n2 3\n", None, [[0, 1], [2, 3]]),
        ("0,1;\n2,3;\n", ",", [[0.1], [2.3]]),
        ("1.234;2\n", ".", [[1.234, 2]]),
        ("1.234;0.5\n", None, [[1.234, 0.5]]),
    ],
)
def test_matrices(table, text, decimal, expected):
    assert table(text, decimal=decimal).matrix().tolist() == expected


def test_pairs_of_whole_numbers_come_with_a_warning(table):
    with pytest.warns(UserWarning, match="decimal comma"):
        assert table("1,0\n0,1\n").matrix().tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("t\n0,5\n1,5\n", "decimal comma"),
        ("A\n0,1;\n2,3;\n", "decimal comma"),
        ("t,y\n-,start\n1,2\n", "csv:2: .* not a number"),
        ("t,y\ns,1\n1,2\n", "csv:2: .* not a number"),
        ("t,y\n0,1\n2\n", "csv:3: this row has 1"),
        ("t;y\n1.234;2\n", "decimals or thousands"),
        ('t,y\n"1,234",2\n', "decimals or thousands"),
        ("t;y\n1.234;0,5\n", "different decimal marks"),
        ("t;y\n1.234,5;2\n", "csv:2: .* not a number"),
        ("t,y\n0,5,1,5\n", "csv:2: this row has 4"),
        ("1.5,2\n3\n4,5\n", "csv:2: this row has 1"),
        ("1.5\n2,3.5\n4,5\n", "csv:1: this row has 1"),
        ("1.5,2\n3,\n", "csv:2: column 2 is empty"),
        ("0.O5\n0.1\n", "csv:1: .* not a number"),
        ("t\nn/a\n0.1\n", "csv:2: .* not a number"),
        ("t\nabout 0\n0.1\n", "csv:2: .* not a number"),
        ("#N/A,1\n0.1,2\n", "csv:1: .* not a number"),
        ("t,y\nstart,here\n1,2\n", "csv:2: .* delete it"),
        ("1.5,2\n4,5\n3", "csv:3: this row has 1"),
        ('t,y\n"1,2\n3,4\n', "quotes"),
    ],
)
def test_doubtful_files_are_refused(table, text, message):
    with pytest.raises(LmigenError, match=message):
        table(text).matrix()


def test_columns(table):
    read = table("time,y,u,u\n\n0,,1,1\n1,2,1,1\n")
    assert read.lines == [3, 4]
    assert_array_equal(read.numbers("y", blank=math.nan), [math.nan, 2])
    for name, message in (("Time", "Did you mean 'time'"), ("u", "more than one"), ("y", "csv:3: .* empty")):
        with pytest.raises(LmigenError, match=message):
            read.numbers(name)


def test_text_does_not_become_a_formula():
    assert format_table(["a", "b", "c"], [["=1+1", -1.5, "007"]]) == "a,b,c\n'=1+1,-1.5,'007\n"


def test_what_is_written_reads_back_whole(table):
    generator = random.Random(0)
    pieces = [*"=+-@'\",;|#\t\r\n .1aµ", "nan", "sep=", "word", "NA"]
    for _ in range(300):
        count = generator.randrange(1, 4)
        texts = ["".join(generator.choices(pieces, k=generator.randrange(4))) for _ in range(count)]
        values = [generator.choice([None, 1.234, 7, math.inf, np.float64(generator.random())]) for _ in texts]
        notes = [generator.choice([None, "failed"]) for _ in texts]
        names = (generator.choice(["label", "#n", "a;b", "2nd"]), "status", "value", "note")
        read = table(format_table(names, zip(texts, ["ok"] * count, values, notes, strict=True)))
        assert (read.names, read.text(0)) == (names, texts)
        assert_array_equal(read.numbers("value", blank=math.nan), np.array(values, dtype=float))


@pytest.mark.parametrize("text", ["# state matrix A\n1 2 3\n", "% plant A\n1 2\n3 4\n", "# the gain\n1 2\n"])
def test_a_description_is_no_header(table, text):
    assert table(text).names == ()


def test_matlab_rows_are_not_decimals(table):
    with pytest.warns(UserWarning, match="read as two"):
        assert table("0,1;\n2,3;\n").matrix().tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize("names", [("t", "5V"), ("3V3", "12V"), ("3.3V", "-12 V"), ("4-20mA", "50%")])
def test_a_name_may_start_with_a_digit(table, names):
    read = table(CLEAN.replace("t,y", ",".join(names)))
    assert (read.names, len(read)) == (names, 3)


def test_a_legacy_code_page_matters_only_where_it_is_used(table):
    read = table("t,T °C,note\n0,20.5,5°\n1,21,\n", "cp1252")
    assert read.numbers("t").tolist() == [0, 1]
    assert read.numbers("T °C").tolist() == [20.5, 21]
    for use in (lambda: read.numbers("T µC"), lambda: read.text("note")):
        with pytest.raises(LmigenError, match="UTF-8"):
            use()


@pytest.mark.parametrize(
    ("name", "code_page"), [("Maß [m²]", "cp1252"), ("Темп", "cp1251"), ("温度", "cp932")]
)
def test_a_typed_name_matches_a_header_in_a_legacy_code_page(table, name, code_page):
    read = table(f"t,{name}\n0,7\n", code_page)
    assert read.numbers(name).tolist() == load(read.path)[name].tolist() == [7]


def test_names_that_a_legacy_code_page_makes_alike_are_refused(table):
    with pytest.raises(LmigenError, match="UTF-8"):
        table("Темп,Сила\n0,7\n", "cp1251").numbers("Сила")


@pytest.mark.parametrize(
    "ending",
    ["1.", "1.\n  ", "1.\r\n \t\r\n", "2,-\n \n\n", "2,-", "2,1.5e-", "END\n", "--- end of log ---\n"],
)
def test_a_last_line_that_is_no_row_is_left_out_with_a_warning(table, ending):
    with pytest.warns(UserWarning, match="csv:5: the last line is .* left out"):
        assert table(CLEAN + ending).numbers("t").tolist() == [0.05, 0.2, 1]


def test_a_dash_may_end_a_column_of_text(table):
    assert table("t,note\n0,\n1,-").text("note") == ["", "-"]


@pytest.mark.parametrize("units", ["-", "---", "[V]"])
def test_units_under_a_single_name(table, units):
    read = table(f"y\n{units}\n1\n2\n")
    assert read.numbers("y").tolist() == [1, 2]


def test_units_in_a_legacy_code_page_are_skipped(table):
    assert table("t,y\nµs,m/s²\n0,1\n", "cp1252").matrix().tolist() == [[0, 1]]


def test_a_matlab_matrix_on_one_line_comes_with_a_warning(table):
    with pytest.warns(UserWarning, match="MATLAB matrix"):
        table("0,1;2,3\n")


@pytest.mark.parametrize(
    ("ending", "message"),
    [("1;2;3\n", "this row has 3"), ("1;x\n", "holds 'x'"), ("1;2.5\n", "different decimal marks")],
)
def test_a_mistake_far_down_a_long_file_gets_its_line(table, ending, message):
    text = "t;y\n" + f"0,5{'0' * 40};2,5\n# note\n" * 12_000
    assert table(text).lines[-1] == 24_000
    with pytest.raises(LmigenError, match=f"csv:24002: .*{message}"):
        table(text + ending).numbers("y")


def test_a_value_in_words_is_no_header(table):
    assert table("degree\nnone\n1\n").text("degree") == ["none", "1"]

"""Vectors, matrices and series from tables, as people and their programs save them."""

import datetime
from pathlib import Path

import openpyxl
import pytest

from sweep import Model, SweepError, SweepWarning

AGES = ["0-4", "5-9", "10+"]
MATRIX = [[8, 4, 0.5], [1.25, 7, 1], [0.75, 3, 2]]
PEOPLE = [1200, 3400, 560000]


def read(key, text, labels=AGES, table="parameters", **options):
    if text is not None:
        Path("x.csv").write_text(text, encoding="utf-8")
    groups = {"age": labels, "town": ["north", "south"]}
    entry = Model(groups=groups, equations={"y": 0}, **{table: {key: {"file": "x.csv"} | options}}).to_dict()[table][
        key
    ]
    return entry["value"] if table == "parameters" else entry


def long(separator=","):
    rows = [f"{a}{separator}{b}{separator}{MATRIX[i][j]}\n" for j, b in enumerate(AGES) for i, a in enumerate(AGES)]
    return "".join(reversed(rows))


@pytest.mark.parametrize(
    "text",
    [
        "8,4,0.5\n1.25,7,1\n0.75,3,2\n",
        "8;4;0,5\n1,25;7;1\n0,75;3;2\n",
        "  8.0e0   4 .5\n 1.25   7  1\n 0.75   3  2\n",
        ",0-4,5-9,10+\n0-4,8,4,0.5\n5-9,1.25,7,1\n10+,0.75,3,2\n",
        "Contacts, 2008\n\nage\t10 +\t0–4\t5–9\n5–9\t1\t1,25\t7\n10+\t2\t0,75\t3\n0–4\t0,5\t8\t4\n\nSource: us\n",
        "5-9,0-4,10+\n7,1.25,1\n4,8,0.5\n3,0.75,2\n",
        "5-9,7,1.25,1\n0-4,4,8,0.5\n10+,3,0.75,2\n",
        '"X0.4" "X5.9" "X10."\n"0-4" 8 4 0.5\n"5-9" 1.25 7 1\n"10+" 0.75 3 2\n',
        '"","V1","V2","V3"\n"1",8,4,0.5\n"2",1.25,7,1\n"3",0.75,3,2\n',
        ",0,1,2\n0,8,4,0.5\n1,1.25,7,1\n2,0.75,3,2\n",
        "0,1,2\n8,4,0.5\n1.25,7,1\n0.75,3,2\n",
        ",0-4,09-May,10+\n0-4,8,4,0.5\n09-May,1.25,7,1\n10+,0.75,3,2\n",
        "from,to,contacts\n" + long(),
        long(";"),
    ],
    ids=range(14),
)
def test_a_matrix_in_any_layout(text):
    assert read("C[age, age]", text) == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        ",1,2,3\n1,8,4,0.5\n2,1.25,7,1\n3,0.75,3,2\n",
        "age,3,1,2\n2,1,1.25,7\n1,0.5,8,4\n3,2,0.75,3\n",
        "8,4,0.5\n1.25,7,1\n0.75,3,2\n",
    ],
)
def test_a_matrix_whose_labels_are_numbers(text):
    assert read("C[age, age]", text, 3) == MATRIX


def test_numbers_that_look_like_labels_are_values_where_there_is_no_room_for_labels():
    assert read("C[age, age]", "1,2,3\n2,3,1\n3,1,2\n", 3) == [[1, 2, 3], [2, 3, 1], [3, 1, 2]]
    assert read("N[age]", "3\n1\n2\n", 3) == [3, 1, 2]
    assert read("N[age]", "3,7\n1,5\n2,6\n", 3) == [5, 6, 7]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,people\n10+,560000\n0-4,1200\n5-9,3400\n", {}),
        ('land;people;age;area\nX;"560 000";10+;1\nX;1 200;0-4;2\nX;3 400;5-9;3\n', {"column": "People"}),
        ("0-4,1200\n5-9,3400\n10+,560000\n", {}),
        ("people\n1200\n3400\n560000\n", {"column": "people"}),
        ("1200\n3400\n560000\n", {}),
        ("1200,3400,560000\n", {}),
        (",10+,5-9,0-4\nbeds,1,2,3\npeople,560000,3400,1200\n", {"column": "people"}),
        (",0\n0,1200\n1,3400\n2,560000\n", {}),
    ],
    ids=range(8),
)
def test_a_vector_in_any_layout(text, options):
    assert read("N[age]", text, **options) == PEOPLE


def test_the_titles_of_a_long_matrix_say_which_labels_are_the_row():
    transposed = [list(column) for column in zip(*MATRIX, strict=True)]
    assert read("C[age, age]", "contact age,participant age,n\n" + long()) == transposed
    assert read("C[age, age]", "a,b,n\n" + long(), row="b") == transposed


def test_two_groups_are_told_apart_by_their_labels():
    expected = [[1, 2], [3, 4], [5, 6]]
    assert read("N[age, town]", ",0-4,5-9,10+\nsouth,2,4,6\nnorth,1,3,5\n") == expected
    assert read("N[age, town]", "age,south,north\n0-4,2,1\n5-9,4,3\n10+,6,5\n") == expected


def test_a_total_is_left_out_with_a_warning_and_labels_come_from_a_file():
    Path("x.csv").write_text("age,people\n0-4,1200\n5-9,3400\n10+,560000\nTotal,564600\n")
    with pytest.warns(SweepWarning, match="line 5"):
        assert read("N[age]", None, {"file": "x.csv", "column": "age"}, column="people") == PEOPLE


def test_a_workbook_in_which_a_label_became_a_date():
    book, labels = openpyxl.Workbook(), ["0-4", datetime.datetime(2021, 5, 9), "10+"]
    for row in (
        ["Contacts"],
        [],
        [None, None, *labels],
        *([None, a, *row] for a, row in zip(labels, MATRIX, strict=True)),
    ):
        book.active.append(row)
    book.create_sheet("Notes").append(["From a survey"])
    book.save("x.xlsx")
    assert read("C[age, age]", None, file="x.xlsx") == MATRIX


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("C[age, age]", "1,2,3\n4,5,6\n", "x.csv: it has 2 rows of numbers, and age has 3 labels"),
        ("C[age, age]", "1,2\n4,5\n7,8\n", "it has 2 columns of numbers"),
        ("C[age, age]", "1,2,3,4\n2,5,6,7\n3,8,9,1\n", "it has 4 columns of numbers"),
        ("C[age, age]", "1,2,3\n4,,6\n7,8,9\n", "line 2, .* age '5-9', age '5-9' is missing"),
        ("C[age, age]", "1,2,3\n4,x,6\n7,8,9\n", "line 2, .*'x' is not a number"),
        ("C[age, age]", ",0-4,5-9,10-99\n0-4,1,2,3\n5-9,1,2,3\n10+,1,2,3\n", "'10-99' is not a label of age"),
        ("C[age, age]", "a,b,c\n" + long().split("\n", 1)[1], r"no number for age '10\+', age '10\+'"),
        ("N[age]", "age,n\n0-4,1\n10+,2\n", "no number for age '5-9'"),
        ("N[age]", "age,n\n0-4,1\n5-9,2\n5-9,2\n10+,3\n", "line 4: age '5-9' is given twice"),
        ("N[age]", "age,n\n0-4,1\n5-8,2\n10+,3\n", "line 3: '5-8' is not a label of age. Did you mean '5-9'"),
        ("N[age]", "age,n\nold,1\nmid,2\nyoung,3\n", "'old' is not a label"),
        ("N[age]", "age,n,m\n0-4,1,1\n5-9,2,2\n10+,3,3\n", "several columns of numbers"),
        ("N[age]", "age;n\n0-4;1,200\n5-9;3,400\n10+;5\n", "decimal mark or a thousands separator"),
    ],
    ids=lambda item: item[:12],
)
def test_bad_tables_name_the_place_and_the_fix(key, text, expected):
    with pytest.raises(SweepError, match=expected):
        read(key, text)


@pytest.mark.parametrize(
    "text",
    [
        "day,south,north\n0,3,1\n2,3.5,1.5\n4,4,2\n",
        "town;t;u\nnorth;0;1\nsouth;4;4\nnorth;4;2\nsouth;2;3,5\nsouth;0;3\n",
    ],
)
def test_a_series_for_each_label(text):
    expected = {"times": [0, 2, 4], "values": [[1, 1.5, 2], [3, 3.5, 4]], "between": "linear"}
    assert read("u[town]", text, table="inputs") == expected


def test_a_gap_in_a_series_is_bridged_with_a_warning():
    with pytest.warns(SweepWarning, match="line 3.*1 of the values are missing"):
        assert read("u", "t,u,w\n0,1,1\n1,NA,1\n2,3,1\n", table="inputs")["times"] == [0, 2]

from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from sweep import Scenario, SweepError, SweepWarning
from tests.helpers import sir

CLEAN = "date,cases\n2021-07-12,1234.5\n2021-07-13,\n2021-07-15,20\n"
TIMES, CASES = [0, 1, 3], [1234.5, np.nan, 20]


def observed(text=None, encoding="utf-8", file="data.csv", end=30, model="sir", **options):
    if text is not None:
        Path(file).write_bytes(text.encode(encoding))
    table = {"file": file, "observe": {"I": "cases"}} | options
    return Scenario(model=model, time={"end": end}, observations=table).observations


def cases(text, saved_as="utf-8", model="seihcrd", **options):
    Path("cases.csv").write_bytes(text.encode(saved_as))
    return Scenario(model=model, cases={"file": "cases.csv"} | options).to_dict()["cases"]


def assert_clean(found):
    np.testing.assert_array_equal([found.times, found.values["I"]], [TIMES, CASES])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(encoding):
    assert_clean(observed(("Données de juillet\n" + CLEAN).replace("\n", "\r\n"), encoding))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        "date;cases\n12.07.2021;1.234,5\n13.07.2021;\n15.07.2021;20",
        "sep=;\ndate;cases\n12/7/21;1 234,5\n13/7/21;NA\n15/7/21;20",
        'date,cases\n7/12/2021,"1,234.5"\n7/13/2021,-\n7/15/2021,2000%',
        "Daily cases, by date\n\n,,\n Date , CASES ,\n\n 2021-07-12 , 1234.5 ,\n2021-07-13\n,,\n2021-07-15,2e1\n\n",
        'cases,date\n20,"July 15, 2021"\n#N/A,13 Jul 2021\n1\'234.5,12-Jul-21',
        "date,cases\n2021-07-12 00:00:00,1234.5\n2021-07-13T00:00:00Z,\n20210715,20",
        "date,cases\n44389,1234.5\n44390,\n44392,20",
        "# exported\nt,cases\n0,1234.5\n1,\n# checked\n3,20",
        "Day   cases\n0   1234.5\n1   NA\n3   20",
    ],
)
def test_saved_and_typed_forms_equal_the_clean_file(text):
    assert_clean(observed(text))


def test_a_workbook():
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("July")
    for row in (["Cases in July"], [], ["Date", "Cases"], [datetime(2021, 7, 12), 1234.5], [datetime(2021, 7, 13)]):
        sheet.append(row)
    sheet.append(["15/07/2021", "20"])
    book.save("data.xlsx")
    assert_clean(observed(file="data.xlsx"))
    book.copy_worksheet(sheet)["B4"] = "=1+1"
    book.save("data.xlsx")
    with pytest.raises(SweepError, match="Choose one with sheet"):
        observed(file="data.xlsx")
    assert_clean(observed(file="data.xlsx", sheet="July"))
    with pytest.raises(SweepError, match=r"'=1\+1' is not a number"):
        observed(file="data.xlsx", sheet="July Copy")


@pytest.mark.parametrize(
    ("text", "message", "option", "times", "values"),
    [
        ("t;cases\n0;1.234\n1;20", "line 2, column 'cases'.*'1.234'.*decimal", {"decimal": ","}, [0, 1], [1234, 20]),
        ("t;cases\n0;1,234\n1;20", "thousands separator", {"decimal": ","}, [0, 1], [1.234, 20]),
        ("date,cases\n01/02/2021,1\n02/02/2021,2", "line 2.*date_order", {"date_order": "dmy"}, [0, 1], [1, 2]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(text, message, option, times, values):
    with pytest.raises(SweepError, match=message):
        observed(text)
    found = observed(text, **option)
    assert (found.times.tolist(), found.values["I"].tolist()) == (times, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,cases\n0,1,234\n1,20", "line 2: more cells than the header"),
        ("t,cases\n0,12 people\n1,20", "line 2, column 'cases': '12 people' is not a number"),
        ("t,cases\n0,1\n0,2", "line 3.*repeated"),
        ("t,casse\n0,1", "no column 'cases'. Did you mean 'casse'"),
        ("week,cases\n0,1", "no column gives the time"),
        ("t,Cases,CASES\n0,1,2", "could mean the columns"),
        ("date,cases\n2021-02-30,1\n2021-03-01,1", "is not a date"),
        ("t,cases\n", "no rows"),
        ("", "empty"),
    ],
)
def test_bad_tables(text, message):
    with pytest.raises(SweepError, match=f"data.csv.*{message}"):
        observed(text)


def test_a_total_below_the_data_is_left_out_with_a_warning():
    with pytest.warns(SweepWarning, match="line 5: 'Total'"):
        assert_clean(observed(CLEAN + "Total,1254.5"))


def test_start_end_and_time_unit():
    found = observed(CLEAN, start="2021-07-10", end=4)
    assert found.times.tolist() == [2, 3]
    assert found.notes == ("1 observed row past the end, t = 4, left out.",)
    assert observed(CLEAN, model=sir(time_unit="weeks")).times == pytest.approx(np.array(TIMES) / 7)


def test_cases_tables():
    expected = {"Région A": {"eta": 0.07, "zeta": 0.5}, "B": {"eta": 0.25}}
    assert cases("Policies\nName;η;ZETA;notes\nRégion A;7 %;0,5;x\nB;0,25;;") == expected
    with pytest.warns(SweepWarning, match="encoding"):
        assert cases("case,eta,zeta\nRégion A,0.07,0.5\nB,0.25,", "cp1252") == expected
    assert list(cases("case,eta\nŁódź,0.1", "cp1250", encoding="cp1250")) == ["Łódź"]
    assert cases("eta\n0,1\n0,2") == {"1": {"eta": 0.1}, "2": {"eta": 0.2}}
    with pytest.raises(SweepError, match=r"'etta' is not a parameter\. Did you mean 'eta'"):
        cases("case,zeta,etta\na,0.1,0.2")
    with pytest.raises(SweepError, match=r"cases\.a\.eta: 2 is above"):
        cases("case,eta\na,2")
    assert cases("Policy,eta,Remarks\nstrict,０．９,see memo") == {"strict": {"eta": 0.9}}
    with pytest.raises(SweepError, match="line 2, column 'eta': '#N/A' is no value"):
        cases("case,eta\na,#N/A")
    with pytest.raises(SweepError, match="ambiguous"):
        cases("case,LAMBDA\na,2", model=sir(parameters={"lambda": 1, "Lambda": 2}))

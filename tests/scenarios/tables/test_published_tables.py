"""Tables as health agencies publish them."""

import gzip
import io
import re
import tracemalloc
import zipfile
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from scenarios import limits
from scenarios.tables import periods
from sweep import Scenario, SweepError, SweepWarning
from tests.helpers import ROOT, sir

TABLES = ROOT / "tests/inputs/tables"
WEEKLY = [45, 186, 752, 3039]


def read(source, name="daily_incidence", column="cases", model=None, **options):
    if isinstance(source, str) and "\n" in source:
        Path("data.csv").write_text(source, encoding="utf-8")
        source = "data.csv"
    elif isinstance(source, str) and (TABLES / source).exists():
        source = TABLES / source
    table = {"file": source, "observe": {name: column}} | options
    return Scenario(model=model or sir(), time={"end": 1e4}, observations=table).observations


def rows(found):
    [values] = found.values.values()
    return dict(zip(found.times.tolist(), [None if np.isnan(x) else x for x in values], strict=True))


def said(found):
    return "\n".join([*found.account, *found.notes])


def weekly(header, *times):
    return "\n".join([f"{header},cases", *(f"{time},{count}" for time, count in zip(times, WEEKLY, strict=True))])


def test_a_full_date_beats_the_day_of_the_month():
    found = read("ecdc.csv", start="2021-01-03")
    assert (found.times.tolist(), rows(found)[45]) == (list(range(18, 46)), 17103)
    assert "'dateRep': 28 rows from 2021-01-21 to 2021-02-17, a day apart. t = 0 is 2021-01-03" in said(found)
    assert not found.diagnostics  # these daily counts never fall, since the epidemic is growing
    parts = pd.read_csv(TABLES / "ecdc.csv").drop(columns="dateRep")
    assert rows(read(parts, start="2021-01-03")) == rows(found)
    with pytest.raises(SweepError, match="no column gives the time"):
        read(parts.drop(columns="year"))


@pytest.mark.parametrize(
    "text",
    [
        weekly("date", "2021-W01", "2021-W02", "2021-W03", "2021-W04"),
        weekly("Woche", "KW 1/2021", "KW 2/2021", "KW 3/2021", "KW 4/2021"),
        weekly("year_week", "2021-01", "2021-02", "2021-03", "2021-04"),
        weekly("ISO week", 202101, 202102, 202103, 202104),
        weekly("year,week", "2021,01", "2021,2", "2021,W03", "2021,4"),
        weekly("month,year,week", "1,2021,1", "1,2021,2", "1,2021,3", "1,2021,4"),
        weekly("week_start", "2021-01-04", "2021-01-11", "2021-01-18", "2021-01-25"),
        weekly("period", *pd.period_range("2021-01-04", periods=4, freq="W")),
        weekly("week_start,week_end", *(f"2021-01-{day:02},2021-01-{day + 6}" for day in (4, 11, 18, 25))),
        weekly("Date_reported,updated", *(f"2021-01-{day},2021-03-01" for day in (10, 17, 24, 31))),
        "country,2021-W01,2021-W02,2021-W03,2021-W04\nAland,45,186,752,3039",
    ],
)
def test_weeks(text):
    found = read(text, "weekly_incidence", start="2021-01-03")
    assert rows(found) == dict(zip([7, 14, 21, 28], WEEKLY, strict=True))
    assert found.since["weekly_incidence"].tolist() == [0, 7, 14, 21]
    assert not found.diagnostics


def test_weeks_of_both_systems_against_the_calendar():
    for day in (datetime(1990, 1, 1) + timedelta(days=count) for count in range(0, 15_000, 7)):
        year, week, _ = day.isocalendar()
        assert periods.week_begins(year, week, "iso") == day
        wednesday = day + timedelta(days=2)  # an MMWR week is of the year that has four of its days
        week = (wednesday.timetuple().tm_yday - 1) // 7 + 1
        assert periods.week_begins(wednesday.year, week, "mmwr") == day - timedelta(days=1)


def test_years_of_53_weeks():
    for year, system, origin in [(2015, "ISO", date(2015, 12, 20)), (2014, "MMWR", date(2014, 12, 20))]:
        found = read(weekly("year,week", f"{year},52", f"{year},53", f"{year + 1},1", f"{year + 1},2"), "weekly_I")
        assert (found.times.tolist(), found.origin.date()) == ([7, 14, 21, 28], origin)
        assert f"as {system} weeks" in said(found)
    assert read(weekly("MMWR year,MMWR week", *(f"2021,{k}" for k in "1234"))).origin == datetime(2021, 1, 2)
    with pytest.raises(SweepError, match=r"line 3.*'2021 53' is not a week.*--weeks"):
        read(weekly("year,week", "2021,52", "2021,53", "2022,1", "2022,2"))
    with pytest.raises(SweepError, match=r"start again. Add a column of years"):
        read(weekly("week", 51, 52, 1, 2), time="week")
    assert read(weekly("week", 1, 2, 3, 4), time="week").times.tolist() == [7, 14, 21, 28]


@pytest.mark.parametrize(
    "text",
    [
        weekly("date", "2020-01", "2020-02", "2020-03", "2020-04"),
        weekly("date", "2020-01-01", "2020-02-01", "2020-03-01", "2020-04-01"),
        weekly("date", "2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"),
        weekly("period", "Jan-20", "February 2020", "2020M03", "2020 Apr"),
        weekly("year,month", "2020,1", "2020,Feb", "2020,March", "2020,04"),
    ],
)
def test_months(text):
    found = read(text, "monthly_incidence", start="2019-12-31")
    assert (found.times.tolist(), found.since["monthly_incidence"].tolist()) == ([31, 60, 91, 121], [0, 31, 60, 91])


def test_a_date_is_the_last_day_unless_it_is_said_to_be_the_first():
    text = weekly("date", "2021-01-04", "2021-01-11", "2021-01-18", "2021-01-25")
    assert rows(read(text, "weekly_I", start="2021-01-03")) == {1: None, 8: 186, 15: 752, 22: 3039}
    assert "line 2: the period of weekly_I begins before t = 0" in said(read(text, "weekly_I"))
    assert rows(read(text, "weekly_I", dated="start")) == {7: 45, 14: 186, 21: 752, 28: 3039}
    assert read(text, "rise_I", dated="start", model=sir(time_unit="week")).since["rise_I"].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("file", "name", "column", "diagnostic"),
    [
        ("weekend.csv", "daily_incidence", "cases", "a week apart.*use weekly_incidence"),
        ("month2.csv", "daily_incidence", "cases", "a month apart.*use monthly_incidence"),
        ("isoweek.csv", "monthly_incidence", "cases", "use weekly_incidence"),
        ("neg.csv", "weekly_incidence", "cases", "a day apart.*use daily_incidence"),
        ("cum.csv", "daily_incidence", "total_cases", "never falls.*total_incidence"),
        ("cum.csv", "I", "total_cases", "never falls.*total_incidence"),
        ("weekend.csv", "total_incidence", "cases", "falls.*weekly_incidence"),
    ],
)
def test_a_column_that_contradicts_what_was_asked(file, name, column, diagnostic):
    [found] = read(file, name, column).diagnostics
    assert re.search(diagnostic, found)


def test_doubts_that_would_be_false():
    assert not read("weekend.csv", period="day").diagnostics
    assert not read("cum.csv", "R", "total_cases").diagnostics
    assert not read("cum.csv", "total_incidence", "total_cases").diagnostics
    assert read(pd.read_csv(TABLES / "cum.csv", names=["date", "cases"], header=0)).diagnostics  # by its shape alone


@pytest.mark.parametrize(("file", "key"), [("owid.csv", "location"), ("jhu.csv", "Country/Region")])
def test_several_places(file, key):
    with pytest.raises(SweepError, match=f"'Aland', 'Borduria'.*--where {key}=Aland"):
        read(file, "total_incidence", "total_cases")
    found = read(file, "total_incidence", "total_cases", where={key: "aland"})
    assert list(rows(found).values())[:5] == [None, 3, 7, 12, 18]
    with pytest.raises(SweepError, match=r"no row has 'Alland'.*Did you mean 'Aland'"):
        read(file, where={key: "Alland"})


def test_rows_of_a_wide_table_go_by_their_names():
    text = "measure,2021-01-03,2021-01-04,2021-01-05\nill,1,2,3\nrecovered,4,5,6\n"
    Path("wide.csv").write_text(text)
    table = {"file": "wide.csv", "observe": {"R": "recovered", "I": "ill"}}
    found = Scenario(model="sir", time={"end": 9}, observations=table).observations
    assert {name: x.tolist() for name, x in found.values.items()} == {"R": [4, 5, 6], "I": [1, 2, 3]}


def test_two_columns_of_dates_need_a_choice():
    text = "onset_date,report_date,cases\n2021-01-03,2021-01-05,1\n2021-01-04,2021-01-08,2\n"
    with pytest.raises(SweepError, match=r"could each give the time.*--time"):
        read(text)
    assert read(text, time="report_date").times.tolist() == [0, 3]


@pytest.mark.filterwarnings("ignore::sweep.SweepWarning")
@pytest.mark.parametrize(
    ("file", "note"),
    [
        ("units.csv", "line 2: 'yyyy-mm-dd' was left out as a row of units"),
        ("total.csv", "'Total' was left out(.|\n)*'Source: Ministry of Health'(.|\n)*provisional"),
        ("total2.csv", "line 12: 'Grand Total' was left out"),
        ("lastgap.csv", "line 12: 'cases' has no value"),
    ],
)
def test_what_stands_round_the_data(file, note):
    found = read(file, "I")
    assert list(rows(found).values())[:10] == [0, 3, 4, 5, 6, 7, 9, 11, 13, 16]
    assert re.search(note, said(found))


def test_a_subtotal_among_the_rows():
    with pytest.warns(SweepWarning, match="line 3"):
        assert rows(read("region,date,cases\nA,2021-01-31,1\nA,Total January,9\nA,2021-02-01,2*\n", "I")) == {
            0: 1,
            1: 2,
        }


def test_withheld_counts_and_corrections():
    found = read("lt5.csv", "I")
    assert list(rows(found).values())[:4] == [None, None, None, 5]
    assert "lines 2, 3, 4: '<5'" in said(found)
    counts = pd.read_csv(TABLES / "neg.csv").cases
    [day] = counts.index[counts < 0]
    for loss, value in {"squares": counts[day], "negbin": None}.items():
        found = read("neg.csv", loss=loss)
        assert rows(found)[day] == value
        assert f"line {day + 2}: 'cases' is negative" in said(found)


def test_archives():
    text, expected = (TABLES / "weekend.csv").read_bytes(), rows(read("weekend.csv"))
    Path("a.csv.gz").write_bytes(gzip.compress(text))
    with zipfile.ZipFile("a.zip", "w") as archive:
        for name in ("data/a.csv", "__MACOSX/._a.csv", "README.txt"):
            archive.writestr(name, text)
    assert rows(read("a.csv.gz")) == rows(read("a.zip")) == expected
    with zipfile.ZipFile("a.zip", "a") as archive:
        archive.writestr("b.csv", "")
    with pytest.raises(SweepError, match=r"holds.*b.csv.*--sheet"):
        read("a.zip")
    assert rows(read("a.zip", sheet="a.csv")) == expected
    Path("a.csv.gz").write_bytes(gzip.compress(text)[:-20])
    with pytest.raises(SweepError, match="cannot be unpacked"):
        read("a.csv.gz")


def test_a_formula_whose_saved_value_is_empty_is_a_gap():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["t", "cases"], [0, 1], [1, '=IF(A3>0,"",1)'], [2, 3]):
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as original, zipfile.ZipFile("data.xlsx", "w") as calculated:
        for name in original.namelist():
            calculated.writestr(name, original.read(name).replace(b'<c r="B3">', b'<c r="B3" t="str">'))
    assert rows(read("data.xlsx", "I")) == {0: 1, 1: None, 2: 3}


def world(places=40, days=600):
    dates = pd.date_range("2021-01-01", periods=days).strftime("%Y-%m-%d")
    names = [f"Place {k}" for k in range(places - 2)] + ['Curaçao, "Isle" of', "Place 1\nNorth"]
    frame = pd.DataFrame({"location": np.repeat(names, days), "date": np.tile(dates, places)})
    return frame.assign(**{f"x{k}": 0.125 for k in range(8)}, cases=np.arange(places * days))


@pytest.mark.parametrize("form", ["utf-8", "cp1252", "utf-16", "gz", "frame"])
def test_a_large_table_counts_only_by_what_is_kept(form, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_CELLS", 100_000)
    source = {"gz": "world.csv.gz", "frame": world()}.get(form, "world.csv")
    if form != "frame":
        world().to_csv(source, index=False, encoding="utf-8" if form == "gz" else form)
    for place, name in {1: "place 1", 38: 'Curaçao, "Isle" of', 39: "Place 1 North"}.items():
        assert rows(read(source, "I", where={"location": name})) == {day: 600 * place + day for day in range(600)}
    with pytest.raises(SweepError, match=r"40 rows for '2021-01-01'.*'Place 0', 'Place 1'"):
        read(source)
    with pytest.raises(SweepError, match="Did you mean 'x7'"):
        read(source, "I", "x77", where={"location": "Place 1"})
    with pytest.raises(SweepError, match="Did you mean 'Place 37'"):
        read(source, where={"location": "Plaze 37"})
    monkeypatch.setattr(limits, "TABLE_CELLS", 1700)
    with pytest.raises(SweepError, match="more than the limit"):
        read(source, where={"location": "Place 1"})


def test_a_table_past_the_limit_is_refused_before_it_is_held():
    Path("long.csv").write_text("t,cases\n" + "1000000,123456\n" * 2_500_000)
    tracemalloc.start()
    try:
        with pytest.raises(SweepError, match="more than the limit of 5,000,000 cells"):
            read("long.csv")
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_frames_stand_for_files():
    frame, expected = pd.read_csv(TABLES / "weekend.csv", parse_dates=["date"]), rows(read("weekend.csv", "I"))
    indexed = frame.set_index("date")
    for source in (
        frame,
        indexed,
        indexed.rename_axis(None),
        indexed.cases,
        indexed.to_xarray(),
        indexed.to_xarray().cases,
    ):
        assert rows(read(source, "I")) == expected
    assert rows(read(indexed.to_period("W"), "I", start="2021-01-03")) == expected


def test_inputs_and_vectors_take_the_same_layouts():
    Path("u.csv").write_text("place,year,week,u\nA,2021,1,1\nB,2021,1,5\nA,2021,2,2\nB,2021,2,6\n")
    with pytest.raises(SweepError, match="--where place=A"):
        Scenario(model="sir", inputs={"u": {"file": "u.csv"}})
    found = Scenario(model="sir", inputs={"u": {"file": "u.csv", "where": {"place": "B"}}}).to_dict()["inputs"]["u"]
    assert (found["times"], found["values"]) == (["2021-01-04", "2021-01-11"], [5, 6])
    Path("n.csv").write_text("country,age,n\nA,old,1\nA,young,2\nB,old,3\nB,young,4\n")
    model = sir(groups={"age": ["young", "old"]}, parameters={"n[age]": {"file": "n.csv", "where": {"country": "B"}}})
    assert [Scenario(model=model).parameters[f"n[{age}]"].value for age in ("young", "old")] == [4, 3]


def test_observations_share_the_origin_of_dated_inputs():
    scenario = Scenario(
        model="sir",
        inputs={"u": {"times": ["2021-01-01", "2021-02-01"], "values": [1, 2]}},
        time={"end": 200},
        observations={"file": TABLES / "weekend.csv", "observe": {"I": "cases"}},
    )
    assert scenario.observations.times[0] == 2


def cases(file, **options):
    return Scenario(model=TABLES / "flu-model.toml", cases={"file": file} | options).to_dict()["cases"]


def test_cases_lose_no_row_and_no_column():
    assert list(cases(TABLES / "cases-baseline-last.csv")) == ["a", "b", "baseline"]
    assert list(cases(TABLES / "cases-hash-name.csv")) == ["#1 baseline", "b", "c"]
    with pytest.raises(SweepError, match=r"'gama' is not a parameter. Did you mean 'gamma'"):
        cases(TABLES / "cases-typo-fraction.csv")
    Path("cases.csv").write_text("case,gamma,I\nTotal lockdown,1/7,5\nsources closed,,\nSource: a memo\n")
    with pytest.warns(SweepWarning, match="line 4"):
        assert cases("cases.csv") == {"Total lockdown": {"gamma": 1 / 7, "initial_I": 5}, "sources closed": {}}
    Path("cases.csv").write_text("case,beta,masks\na,0.1,yes\n")
    with pytest.warns(SweepWarning, match="'masks' is text"):
        cases("cases.csv")
    frame = pd.DataFrame({"beta": [0.2, None]}, index=["low", "usual"])
    assert Scenario(model="sir", cases=frame).to_dict()["cases"] == {"low": {"beta": 0.2}, "usual": {}}


def last_days(source, **options):
    found = read(source, "weekly_incidence", **options)
    return [str((found.origin + timedelta(days)).date()) for days in found.times.tolist()]


@pytest.mark.parametrize(
    ("source", "options", "first", "last"),
    [
        ("semana.csv", {}, "2026-03-14", "2026-04-18"),
        ("ew-weeks.csv", {}, "2026-03-14", "2026-04-18"),
        ("mmwr-across.csv", {}, "2026-03-14", "2026-04-04"),
        ("two-week-systems.csv", {"time": "MMWR_WEEK"}, "2023-03-11", "2023-04-15"),
        ("two-week-systems.csv", {"time": "ISO_WEEK"}, "2023-03-12", "2023-04-16"),
        ("iso-without-53.csv", {}, "2015-12-13", "2016-01-24"),
        ("week-start.csv", {}, "2023-03-12", "2023-03-26"),
        ("two-digit-years.csv", {}, "1969-12-13", "1970-01-17"),
        ("short-offset.csv", {}, "2021-03-21", "2021-04-04"),
        ("from-1904.xlsx", {}, "2021-03-07", "2021-03-28"),
        (weekly("MMWR_YEAR,MMWR_WEEK", "2014,51", "2014,52", "2015,1", "2015,2"), {}, "2014-12-20", "2015-01-17"),
        (weekly("ISO week", *(f"2026-EW{k}" for k in range(10, 14))), {}, "2026-03-08", "2026-03-29"),
        (weekly("date", "18/12/99", "25/12/99", "01/01/00", "08/01/00"), {}, "1999-12-18", "2000-01-08"),
        (weekly("date", "13/06/57", "20/06/57", "27/06/57", "04/07/57"), {}, "1957-06-13", "1957-07-04"),
        (weekly("week ending", *range(44262, 44290, 7)), {}, "2021-03-07", "2021-03-28"),
    ],
    ids=lambda item: item[:20] if isinstance(item, str) else "",
)
def test_what_a_table_says_outranks_a_guess(source, options, first, last):
    days = last_days(source, **options)
    assert (days[0], days[-1]) == (first, last)


def test_weeks_never_become_days():
    assert list(rows(read(weekly("epiweek", 1, 2, 3, 4), "weekly_incidence", time="epiweek"))) == [7, 14, 21, 28]


def test_a_missing_week_53_is_a_guess_that_is_warned_of():
    with pytest.warns(SweepWarning, match="read as MMWR weeks"):
        last_days(weekly("year,week", "2015,51", "2015,52", "2016,1", "2016,2"))


def test_another_column_does_not_settle_the_decimal_mark():
    with pytest.raises(SweepError, match=r"'1.234' could be a decimal mark or a thousands separator"):
        read("thousands.csv", "I")
    with pytest.warns(SweepWarning, match="Other columns have '.'"):
        read("day;cases;rate\n1;1.234;9.5\n2;987;10.25\n", "I")
    assert rows(read("thousands.csv", "I", decimal=",")) == {0: 1234, 7: 987}


def test_formulas_that_were_saved_as_0_are_not_read_as_0():
    with pytest.raises(SweepError, match=r"'=B2\+C2'.*never calculated. Open the workbook.*save it"):
        read("not-calculated.xlsx", "I")
    assert rows(read("not-calculated.xlsx", "I", "male"))[7] == 10
    # As a spreadsheet saves it that has not recalculated.
    with zipfile.ZipFile(TABLES / "not-calculated.xlsx") as book, zipfile.ZipFile("saved.xlsx", "w") as copy:
        for name in book.namelist():
            copy.writestr(name, book.read(name).replace(b'fullCalcOnLoad="1"', b""))
    with pytest.warns(SweepWarning, match="every formula is 0"):
        read("saved.xlsx", "I", loss="squares")

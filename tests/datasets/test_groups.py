"""Long and wide tables of several series, and line lists."""

import datetime as dt
import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epilib.datasets.files import source
from tests.datasets.published import cases, csv, days, followed, heard, printed

LONG = """date,state,fips,cases,deaths
2021-05-01,Ohio,39,3,0
2021-05-01,São Paulo,04,1,1
2021-05-02,Ohio,39,6,2
2021-05-02,São Paulo,04,-2,3
2021-05-03,Ohio,39,4,4
2021-05-03,São Paulo,04,7,5
"""
WIDE = """Province,Country,Lat,1/29/20,1/30/20,1/31/20,2/1/20
,"Korea, South",35.9,4,4,11,12
North,Canada,53.9,0,1,1,3
South,Canada,49.2,1,2,5,5
"""


def xlsx(table, **options):
    saved = io.BytesIO()
    table.to_excel(saved, **{"index": False} | options)
    return saved.getvalue()


def test_repeated_times_are_named_first_with_what_tells_them_apart():
    table, options, message = followed(LONG)
    assert message.startswith("row 3: '2021-05-01' in 'date' repeats the time of row 2")
    assert "'state' ('Ohio' and 'São Paulo')" in message
    assert "negative" not in message
    assert (options, cases(table)) == ({"where": {"state": "Ohio"}}, [3, 6, 4])


@pytest.mark.parametrize(
    "where", [{"state": "ohio"}, {"State": " Ohio"}, {"fips": 39}, {"fips": "39"}, {"fips": [39.0]}]
)
def test_where_in_every_kind_of_source(where):
    frame = pd.read_csv(io.StringIO(LONG))
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("cases.csv", LONG)
        archive.writestr("README.txt", "About")
    sources = [LONG, LONG.encode("utf-16"), gzip.compress(LONG.encode()), packed.getvalue()]
    for given_ in [
        *sources,
        frame,
        frame.set_index(["state", "date"]),
        xlsx(frame),
        io.StringIO(LONG),
    ]:
        table, message = heard(given_, where=where)
        assert (cases(table), message) == ([3, 6, 4], "")


def test_labels_in_merged_cells_hold_for_the_rows_below():
    frame = pd.read_csv(io.StringIO(LONG)).set_index(["state", "date"]).sort_index()
    assert cases(heard(xlsx(frame, index=True), where={"state": "Ohio"})[0]) == [3, 6, 4]


def test_a_slip_in_where_is_put_right():
    assert followed(LONG, where={"state": "Ohoi"})[1] == {"where": {"state": "Ohio"}}
    assert followed(LONG, where={"stat": "Ohio"})[1] == {"where": {"state": "Ohio"}}
    assert "'Ohio' and 'São Paulo'" in heard(LONG, where={"state": "Utah"})[1]
    assert "no row has 'Utah'" in heard(LONG, where={"state": ["Ohio", "Utah"]})[1]
    across = "day,Ohio,Utah\n1,5,2\n2,3,1"
    assert followed(across, where={"state": "Utah"})[1] == {"columns": {"cases": "Utah"}}
    cyrillic = LONG.replace("Ohio", "Москва").replace("ã", "a").encode("cp1251")
    assert cases(followed(cyrillic, where={"state": "Москва"})[0]) == [3, 6, 4]


def test_one_call_settles_every_cause():
    rows = [
        (f"03/{day:02}/2021", state, f'"{total:,}"', 7)
        for state, scale in [("OH", 100), ("UT", 1)]
        for day, total in zip(
            [9, 10, 11, 12, 14, 15, 16, 17], [0, 3, 9, 8, 20, 31, 38, 40], strict=True
        )
        for total in [total * scale]
    ]
    content = csv("submission_date,state,tot_cases,tot_death", *zip(*rows[::-1], strict=True))
    table, options, _ = followed(content, where={"state": "OH"})
    assert set(options) == {"columns", "where", "cumulative", "absent", "negative"}
    assert cases(table) == [0, 300, 600, None, None, None, 1100, 700, 200]
    assert "repeats the time" in heard(content)[1].splitlines()[0]


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.booleans())
def test_where_and_sum_over_agree_with_pandas(seed, cumulative):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [["A", "B"], ["0-4", "5+", "x"], range(6)], names=["town", "age", "day"]
    )
    new = pd.Series(rng.integers(0, 4, len(index)), index, name="cases")
    written = new.groupby(["town", "age"]).cumsum() if cumulative else new
    changed = (new > 0) | (index.get_level_values("day") % 5 == 0)
    rows = written[changed].reset_index().sample(frac=1, random_state=seed)
    options = {"cumulative": cumulative, "absent": "zero", "evenly_spaced": False}
    both, _ = heard(rows, sum_over=["town", "age"], **options)
    assert cases(both) == new.groupby("day").sum().tolist()
    if rows.query("town == 'B' and age != 'x'")["day"].nunique() > 3:
        some, _ = heard(rows, where={"town": "B", "age": ["0-4", "5+"]}, sum_over="age", **options)
        assert cases(some) == new["B"].drop("x").groupby("day").sum().tolist()


def test_a_sum_asks_about_absent_groups_and_never_counts_a_total_twice():
    short = LONG.replace("2021-05-02,São Paulo,04,-2,3\n", "")
    assert "absent='zero'" in heard(short, sum_over="state")[1]
    assert cases(heard(short, sum_over="state", absent="gap")[0]) == [4, None, 11]
    table, _ = heard(LONG, sum_over="state", keep=["deaths"])
    assert (cases(table), table["deaths"].tolist()) == ([4, 4, 11], [1, 5, 9])
    for name in ("All ages", "00+"):
        ages = csv(
            "day,age,cases",
            np.repeat([1, 2, 3], 3),
            ["0-4", "5+", name] * 3,
            [1, 2, 3, 4, 1, 5, 2, 2, 4],
        )
        assert cases(followed(ages, sum_over="age")[0]) == [3, 5, 4]


def test_populations_add_up_unless_each_row_has_the_whole():
    for sizes, whole in [([30, 70], 100), ([100, 100], 100)]:
        content = csv("day,sex,cases,pop", [1, 1, 2, 2], "FMFM", [1, 2, 3, 4], sizes * 2)
        assert heard(content, sum_over="sex")[0]["population"].tolist() == [whole] * 2


def test_repeats_that_no_column_tells_apart():
    table, options, _ = followed("day,cases\n1,1\n2,5\n2,3\n3,4")
    assert (options, cases(table)) == ({"sum_over": True}, [1, 8, 4])
    table, message = heard("day,cases\n1,1\n2,5\n2,5\n3,4")
    assert cases(table) == [1, 5, 4]
    assert "left out 1 row" in message


def test_row_numbers_and_years_do_not_hide_a_better_time():
    numbered = pd.read_csv(io.StringIO(LONG)).rename(columns={"date": "Meldedatum"}).to_csv()
    assert cases(followed(numbered)[0]) == [3, 6, 4]
    yearly = csv(
        "seen on,year,cases",
        ["2020-12-30", "2020-12-31", "2021-01-01"],
        [2020, 2020, 2021],
        [4, 2, 3],
    )
    assert followed(yearly)[1] == {"columns": {"time": "seen on"}}


def test_dates_across_the_columns():
    table, options, message = followed(WIDE)
    assert "run across the columns" in message
    assert options == {"where": {"Country": "Korea, South"}}
    assert days(table) == ["2020-01-29", "2020-01-30", "2020-01-31", "2020-02-01"]
    frame = pd.read_csv(io.StringIO(WIDE))
    dated = frame.rename(columns=lambda x: pd.Timestamp(x).to_pydatetime() if "/" in x else x)
    from_r = frame.rename(columns=lambda x: f"X{x.replace('/', '.')}" if "/" in x else x)
    serial = frame.set_axis([*frame.columns[:3], *range(43859, 43863)], axis=1)
    assert days(heard(serial, where={"Lat": 35.9})[0]) == days(table)
    for given_ in (
        WIDE,
        "Confirmed cases\n\n" + WIDE + "Source: ministry\n",
        frame,
        xlsx(dated),
        from_r,
    ):
        canada = {"where": {"Country": "Canada"}, "sum_over": "Province", "cumulative": True}
        assert cases(heard(given_, **canada)[0]) == [1, 2, 3, 2]
        assert cases(heard(given_, where={"Province": None})[0]) == [4, 4, 11, 12]


def test_a_wide_worksheet_is_read_to_its_last_column():
    dates = [dt.datetime(2020, 1, 1) + dt.timedelta(k) for k in range(400)]
    frame = pd.DataFrame([["Ohio", *[3, 1] * 200]], columns=["state", *dates])
    assert cases(heard(xlsx(frame))[0]) == [3, 1] * 200


@pytest.mark.parametrize(
    ("content", "first"),
    [
        (
            "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,Total\n1950,5,2,3,4,5,6,7,8,9,1,2,3,55\n1951,4,2,3,4,5,6,7,8,9,1,2,3,54",
            1950 + 1 / 12,
        ),
        (
            csv("Month,1950,1951,1952", range(1, 13), [5, 2, 3] * 4, [4, 2, 3] * 4, [1] * 12),
            1950 + 1 / 12,
        ),
        ("region,2020-W01,2020-W02,2020-W03\nNorth,5,2,3", 2020 + 1 / 52),
        ("region,Week 7,Week 8,Week 9\nNorth,5,2,3", 7),
        ("disease,1990,1991,1992\nMeasles,5,2,3", 1990),
        ("Day,1,2,3\nCases,5,2,3", 1),
        ("Day,0,7,14\nCases,5,2,3", 0),
        ("town,1950.25,1950.5,1950.75\nNorth,5,2,3", 1950.25),
    ],
    ids=lambda x: str(x)[:12],
)
def test_other_times_across_the_columns(content, first):
    table, message = heard(content)
    assert (cases(table)[:3], message) == ([5, 2, 3], "")
    assert table["time"][0] == pytest.approx(first, abs=1e-9)


def test_numbered_regions_are_not_taken_for_times():
    content = "date,1,2,3\n2021-05-01,5,2,3\n2021-05-02,4,1,1"
    assert followed(content)[1] == {"columns": {"cases": "1"}}


PEOPLE = """case,age,sex,date of birth,onset date,report date
1,34,F,1987-01-02,2021-05-01,2021-05-06
2,7,M,2014-03-04,2021-05-04,2021-05-06
3,9,M,2012-01-09,2021-05-03,2021-05-07
4,51,F,1970-11-30,,2021-05-07
5,12,F,2009-02-01,2021-05-04,2021-05-09
6,40,M,1981-06-06,2021-05-04,2021-05-09
"""


@pytest.mark.parametrize(
    "content", [PEOPLE, PEOPLE.replace("case,", "id,"), PEOPLE.replace("date", "day")]
)
def test_a_line_list_is_counted(content):
    onset = {"columns": {"time": content.split(",")[4]}}
    table, options, message = followed(content, **onset)
    assert "line list" in message
    assert cases(table) == [1, 0, 1, 3]
    assert "left out 1 of the 6 rows" in heard(content, **options)[1]
    weeks, _ = heard(content, line_list="week", **onset)
    assert (days(weeks), cases(weeks)) == (["2021-05-02", "2021-05-09"], [1, 4])
    assert cases(heard(content, line_list="day", where={"sex": "M"}, **onset)[0]) == [1, 2]


@pytest.mark.parametrize(
    "content",
    [
        "onset\n2021-05-01\n2021-05-03\n2021-05-03",
        "date\n1 May 2021\n3 May 2021\n3 May 2021",
        "date,age\n2021-05-01,30\n2021-05-03,4\n2021-05-03,4",
        "date;sex\n2021-05-01 09:30;F\n2021-05-03 23:10;F\n2021-05-03 00:05;M",
        "id,day,sex\n1,4,F\n2,6,M\n3,6,F",
        "Ward 7 outbreak\nid\tyear\tweek\tsex\n1\t2020\t52\tF\n2\t2021\t2\tM\n3\t2021\t2\tF",
    ],
)
def test_line_lists_of_other_shapes(content):
    assert cases(followed(content)[0]) == [1, 0, 2]


@given(st.lists(st.dates(dt.date(2019, 12, 1), dt.date(2020, 3, 9)), min_size=1, max_size=40))
def test_a_line_list_agrees_with_pandas(onsets):
    people = pd.DataFrame({"onset": onsets, "sex": "F"})
    for unit, rule in {"day": "D", "week": "W-SUN"}.items():
        expected = pd.Series(1, pd.DatetimeIndex(onsets)).resample(rule).sum()
        table, _ = heard(people, line_list=unit, columns={"time": "onset"})
        assert (table["time"].tolist(), cases(table)) == ([*expected.index], expected.tolist())


def test_a_stray_date_in_a_line_list_is_pointed_out():
    content = PEOPLE.replace("2021-05-03", "2012-05-03")
    assert "row 4: '2012-05-03'" in heard(content, **followed(content, line_list="day")[1])[1]


def national(path, regions):
    dates = pd.date_range("2020-01-01", periods=100).strftime("%Y-%m-%d")
    lines = (
        f"{day},Region {r},{(k * r) % 7}\n" for k, day in enumerate(dates) for r in range(regions)
    )
    path.write_text("date,region,cases\n" + "".join(lines))
    return path


def test_memory_does_not_grow_with_the_rows_left_out(tmp_path):
    peaks = []
    for regions in (1000, 4000):
        path = national(tmp_path / "national.csv", regions)
        tracemalloc.start()
        table, _ = heard(path, where={"region": "Region 3"})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert cases(table) == [3 * k % 7 for k in range(100)]
    assert peaks[1] < peaks[0] + 2**20  # the file grew by 7 MB


@pytest.mark.parametrize(("limit", "size"), [("MOST_BYTES", 5_000), ("MOST_ROWS", 500)])
def test_a_file_past_the_limit_is_refused_with_the_call_that_narrows_it(
    limit, size, tmp_path, monkeypatch
):
    path = national(tmp_path / "national.csv", 20)
    monkeypatch.setattr(source, limit, size)
    table, options, message = followed(path)
    assert message.startswith("the limit is")
    assert (list(options), len(table)) == (["where"], 100)
    with path.open("rb") as file:
        assert len(heard(file, **printed(heard(file)[1]))[0]) == 100
    monkeypatch.setattr(source, "MOST_BYTES_WITH_WHERE", 10_000)
    assert heard(path, **options)[1].startswith("the limit is")
    assert heard(gzip.compress(path.read_bytes()), **options)[1].startswith("the limit is")


def test_an_open_quotation_mark_in_a_row_left_out_is_not_missed():
    rows = "".join(f"{state},2021-05-0{day},{day % 3}\n" for day in range(1, 7) for state in "AB")
    content = "state,date,cases\n" + rows.replace("B,2021-05-04", '"B,2021-05-04')
    assert "quotation mark" in heard(content, where={"state": "A"})[1]


def test_a_merged_label_over_subgroups():
    wide = "Region,Sex,2021-03-01,2021-03-02\nA,M,3,9\n,F,20,14\nB,M,1,2\n,F,5,1"
    assert cases(heard(wide, where={"Region": "A"}, sum_over="Sex")[0]) == [23, 23]
    countries = "Province,Country,2021-03-01,2021-03-02\nA,X,3,9\n,Y,20,14\n,Z,1,2\nB,X,5,1"
    assert cases(heard(countries, where={"Province": "A"})[0]) == [3, 9]


def test_a_heading_of_two_rows_is_joined():
    content = "Date,Cases,,\n,Male,Female,Total\n2021-03-01,3,20,23\n2021-03-02,9,4,13"
    assert "['Date', 'Cases Male', 'Cases Female', 'Cases Total']" in followed(content)[2]
    assert cases(heard(content, columns={"cases": "Cases Total"})[0]) == [23, 13]


@pytest.mark.parametrize("sum_over", ["group", True])
@pytest.mark.parametrize(
    ("labels", "counts", "right"),
    [
        (["a", "b", "Total"], [3, 20, 23, 9, 4, 13, 1, 30, 31], [23, 13, 31]),
        (["a", "b", "Orland"], [3, 20, 24, 9, 4, 13, 1, 30, 32], [24, 13, 32]),
        (
            ["00_04", "05_59", "00_59", "60+"],
            [3, 20, 23, 9, 9, 4, 13, 5, 1, 30, 31, 8],
            [32, 18, 39],
        ),
    ],
)
def test_totals_and_subtotals_are_not_added_to_their_parts(labels, counts, right, sum_over):
    content = csv("day,group,cases", np.repeat([1, 2, 3], len(labels)), labels * 3, counts)
    table, _, message = followed(content, sum_over=sum_over)
    assert (cases(table), "No option" in message) == (right, False)


def test_regions_that_follow_each_other_are_not_joined_in_silence():
    content = csv("day,state,cases", [1, 2, 3, 4], ["Ohio", "Ohio", "Utah", "Utah"], [3, 9, 4, 6])
    assert cases(followed(content)[0]) == [3, 9]
    assert heard(content, where={"state": ["Ohio", "Utah"]})[1] == ""


def test_a_table_of_counts_is_not_taken_for_a_line_list():
    content = csv("day,sex,cases", [1, 1, 2, 3], "MFMF", [3, 4, 5, 6])
    assert cases(followed(content, line_list="day")[0]) == [7, 5, 6]
    dashboard = csv(
        "areaName,date,newCasesBySpecimenDate,cumCasesBySpecimenDate",
        "AAA",
        [1, 2, 3],
        [3, 9, 4],
        [3, 12, 16],
    )
    assert cases(heard(dashboard)[0]) == cases(heard(dashboard, cumulative=True)[0]) == [3, 9, 4]

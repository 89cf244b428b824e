import contextlib
import datetime as dt
import io
import re
import zipfile
from pathlib import Path

import nbformat
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import epilib as epi
from epilib.datasets.files import source
from tests.datasets.published import cases, days, followed, heard

DAYS = [dt.date(1964, 1, 17) + dt.timedelta(14 * k) for k in range(4)]
CLEAN = pd.DataFrame(
    {
        "time": np.array(DAYS, "M8[s]"),
        "cases": [180, np.nan, 1271, 0],
        "births": [1719.13, 1719.5, 1720, 1721.25],
        "population": 2462500.0,
    }
)
NAMES = ["date", "cases", "births", "population"]


def text(names=NAMES, delimiter=",", date="%Y-%m-%d", marks=".", gap="", lead="", tail=""):
    def number(x):
        written = f"{x:,.2f}".rstrip("0").rstrip(".")
        written = written.translate({ord("."): marks[0], ord(","): marks[1:]})
        return gap if np.isnan(x) else written

    rows = [names] + [[t.strftime(date), *map(number, rest)] for t, *rest in CLEAN.to_numpy()]
    lines = (delimiter.join(f'"{x}"' if delimiter in x else x for x in row) for row in rows)
    return lead + "\n".join(lines) + "\n" + tail


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return epi.read_cases(io.BytesIO(data), **options)


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append([None if x != x else x for x in row])
    book.save(saved)
    return saved.getvalue()


ROWS = [NAMES, *([day, *row[1:]] for day, row in zip(DAYS, CLEAN.to_numpy(), strict=True))]
SPELLINGS = {
    **{
        f"delimiter {x!r}": text(delimiter=x, gap="NA")
        for x in [",", ";", "\t", "|", " ", " , ", "    "]
    },
    **{
        f"marks {x!r}": text(delimiter=";", marks=x)
        for x in [",", ",.", ", ", ",\u202f", ".'", ".,"]
    },
    **{f"quoted {x!r}": text(marks=x) for x in [".,", ",", ",."]},
    **{f"gap {x}": text(gap=x) for x in ["NA", "n/a", "-", "#N/A", "NaN", "."]},
    **{
        f"date {x}": text(date=x)
        for x in [
            *["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d/%m/%y", "%m-%d-%y", "%Y%m%d"],
            *["%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%A, %dth of %B %Y", "%Y-%m-%dT00:00:00Z"],
            *["%m/%d/%Y 12:00:00 AM", "%Y-%m-%d 00:00:00+01:00", "%Y年%m月%d日"],
        ]
    },
    **{
        f"encoding {x}": text(delimiter=";", marks=",\xa0", lead="Rougeole à Londres\n").encode(x)
        for x in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
    },
    "names": text(["Week Ending", " CASES (n) ", "Live_births", "Pop."]),
    "full-width digits": text().replace("1719.13", "１７１９．１３"),
    "windows": text().replace("\n", "\r\n"),
    "old mac": text().replace("\n", "\r"),
    "titles": text(lead="Measles, London\nWeek, cases\n\n,,,\n# exported 2020-01-01\n"),
    "excel's hint": text(delimiter=";", lead="sep=;\n"),
    "notes": text(tail="\nTotal,1451,,\n\nSource: Registrar General 1965\n"),
    "blank rows": text().replace("\n", "\n\n,,,\n"),
    "trailing delimiters": text().replace("\n", ",,\n"),
    "units": text().replace("population\n", "population\n,people,people,people\n"),
    "two exports joined": text().replace("1964-02-14", ",".join(NAMES) + "\n1964-02-14"),
    "newest first": CLEAN[::-1].to_csv(),
    "pandas' index": CLEAN.set_index("time").rename_axis(None).to_csv(),
    "R's row names": CLEAN.set_axis([1, 2, 3, 4]).to_csv(sep=" ", index_label=False, na_rep="NA"),
    "dates without their format": CLEAN.assign(time=23393 + 14 * CLEAN.index)
    .rename(columns={"time": "date"})
    .to_csv(),
    "xlsx": workbook(notes=[["About"]], data=[["Measles"], [], *([None, *row] for row in ROWS)]),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_a_file_as_people_save_it_gives_the_clean_table(content):
    assert_frame_equal(read(content), CLEAN)


def test_paths_open_files_and_frames(tmp_path):
    (path := tmp_path / "cases 1964.txt").write_text(text())
    with path.open() as file:
        sources = [path, str(path), file, CLEAN, CLEAN.set_index("time"), pd.read_csv(path)]
        sources += [CLEAN.set_index("time").rename_axis(None), CLEAN.convert_dtypes()]
        for each in sources:
            assert_frame_equal(epi.read_cases(each), CLEAN)
    assert_frame_equal(epi.read_cases(CLEAN.set_index("time")["cases"]), CLEAN[["time", "cases"]])


@pytest.mark.parametrize(
    ("content", "times"),
    [
        (
            "time,cases,pop\n1944,1,9\n1944.04,2,9\n1944.08,3,9\n1944.11,4,9",
            [1944, 1944.04, 1944.08, 1944.11],
        ),
        ("day,in bed\nDay 1,1\nDay 2,2\nDay 3,3\nDay 4,4", [1, 2, 3, 4]),
        (
            "year,week,cases\n" + "".join(f"2019,2019-W0{k},{k}\n" for k in range(1, 5)),
            2019 + np.arange(1, 5) / 52,
        ),
        (
            "date,cases\n195011,1\n195012,2\n195101,3\n195102,4",
            pd.date_range("1950-11", periods=4, freq="MS"),
        ),
        (
            "date,cases\nNov-50,1\nDec-50,2\nJan-51,3\nFeb-51,4",
            pd.date_range("1950-11", periods=4, freq="MS"),
        ),
        ("0,1\n7,2\n14,3\n21,4", [0, 7, 14, 21]),
        ("week;count\n4;4\n2;2\n3;3\n1;1", [1, 2, 3, 4]),
        (
            "year,week,cases\n2019,51,1\n,52,2\n2020,1,3\n,2,4\nTotal,106,10",
            2020 + np.arange(-1, 3) / 52,
        ),
        (
            "week,cases\n2020-W52,1\n2020-W53,2\n2021-W01,3\n2021-W02,4",
            2021 + np.array([-1 / 53, 0, 1 / 52, 2 / 52]),
        ),
        ("epiweek,cases\n201901,1\n201902,2\n201903,3\n201904,4", 2019 + np.arange(1, 5) / 52),
        ("year,epiweek,cases\n2019,1,1\n2019,2,2\n2019,3,3\n2019,4,4", 2019 + np.arange(1, 5) / 52),
        (
            "Year,Month,Cases\n1950,Nov,1\n1950,Dec,2\n1951,Jan,3\n1951,Feb,4",
            1951 + np.arange(-1, 3) / 12,
        ),
        (
            "year,month,day,cases\n2000,2,27,1\n2000,2,28,2\n2000,2,29,3\n2000,3,1,4",
            pd.date_range("2000-02-27", periods=4),
        ),
        (
            "month,cases\nJan 1950,1\nFeb 1950,2\nMär 1950,3\nApr 1950,4",
            pd.date_range("1950-01", periods=4, freq="MS"),
        ),
        (
            "date,cases\n31/1/50,1\n28/2/50,2\n31/3/50,3\n30/4/50,4",
            pd.date_range("1950-01", periods=4, freq="ME"),
        ),
        (
            "date,cases\n18/12/99,1\n25/12/99,2\n1/1/00,3\n8/1/00,4",
            pd.date_range("1999-12-18", periods=4, freq="7D"),
        ),
    ],
)
def test_kinds_of_time(content, times):
    table = read(content)
    assert table["cases"].tolist() == [1, 2, 3, 4]
    if isinstance(times, pd.DatetimeIndex):
        assert table["time"].tolist() == times.tolist()
    else:
        np.testing.assert_allclose(table["time"], times, 1e-15)
    assert_frame_equal(epi.read_cases(table), table)


def test_a_series_summed_by_year_and_week():
    rows = pd.DataFrame({"year": 2019, "week": [1, 1, 2], "n": [1, 2, 4]})
    assert epi.read_cases(rows.groupby(["year", "week"])["n"].sum())["cases"].tolist() == [3, 4]


def test_options_settle_what_a_file_cannot():
    either = "date,cases\n01/01/2024,1\n02/01/2024,2\n03/01/2024,3"
    assert read(either, day_first=True)["time"].iloc[-1] == pd.Timestamp("2024-01-03")
    assert read(either, day_first=False)["time"].iloc[-1] == pd.Timestamp("2024-03-01")
    grouped = "day;cases\n1;1.234\n2;2.500"
    assert [read(grouped, decimal=mark)["cases"][0] for mark in ".,"] == [1.234, 1234]
    assert_frame_equal(read(workbook(a=ROWS[:3], b=ROWS), sheet="b"), CLEAN)
    names = ["Дата", "Случаи кори", "Рождения", "Население"]
    columns = dict(zip(CLEAN, map(str.upper, names), strict=True))
    for encoding in (None, "cp1251"):
        assert_frame_equal(
            read(text(names).encode("cp1251"), columns=columns, encoding=encoding), CLEAN
        )
    assert read("day,cases,deaths\n1,9,2", columns={"cases": "deaths"})["cases"][0] == 2


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("date,cases\n01/01/2024,1\n02/01/2024,2\n03/01/2024,3", "row 3: '02/01/2024'.*day_first"),
        ("day;cases\n1;1.234\n2;2.500", "row 2: .* could be 1.234 or 1234.*decimal="),
        ("day;cases\n1;1.5\n2;2,5\n3;3,5", "row 2: '1.5'.*decimal mark is ','"),
        ("Title\n\nday,cases\n1,1\n2,-4", "row 5: '-4' in 'cases' is negative"),
        ("day,cases,pop\n1,1,0", "row 2: '0' in 'pop' is zero"),
        ("day,cases\n1,1\n2,<5", "row 3: '<5' in 'cases' is not a number"),
        ("day,cases\n1,1\n2,inf", "row 3: 'inf'"),
        ("day,cases\n1,1\n2,1\n1,7", "row 4: .* repeats the time of row 2"),
        ("day,cases\n1,1\n2,1\n4,1\n5,1", "row 4: '4' .* comes 2 after row 3.*empty count"),
        (text().replace("02-14", "02-15"), "row 4: .* 15 days after row 3.* usual step is 14 days"),
        (text().replace("02-14", "02-30"), "row 4: '1964-02-30' .* not a date"),
        ("year,week,cases\n1950,50,1\n1950,51,1\n1951,1,1", "row 4: '1951 week 1'"),
        ("year,week,cases\n1950,54,1", "row 2: '54' .* not a week from 1 to 53"),
        ("day,cases\n1,1\n,2", "row 3: .* without a time"),
        ("day,cases\n1,900\n2,1,234", "row 3 has 3 cells under 2 names"),
        ('day,cases,note\n1,1,"odd\n2,1,\n3,1,\n', "row 2 .*quotation mark"),
        ("day,cases,new cases\n1,1,1", "'cases' and 'new cases' .* columns="),
        ("day,cumulative cases\n1,1\n2,5", "no row names.*'cumulative cases'"),
        ("onset,measles,mumps\n1,1,1", r"\['onset', 'measles', 'mumps'\].*columns="),
        (text(delimiter=" "), "row 3 lacks a cell"),
        ("date,cases\n01-Mar,1\n02-Mar,2\n03-Mar,3", "row 2: .* has no year"),
        ("day,cases (cumulative)\n1,1\n2,5", "no row names"),
        ("day,Incidence (per 100000)\n1,1\n2,5", "no row names"),
        ("week,cases\n1,1\n2,2\n3*,<5", "row 4"),
        ("day,cases\n", "no rows"),
        ("day,cases\n1,\n2,NA", "no counts"),
        ("", "no row names"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + b"\x01" * 50 + b"\0a", "old xls"),
        (workbook(a=ROWS)[:900], "not a readable xlsx"),
        (workbook(a=ROWS, b=ROWS), r"\['a', 'b'\].*sheet="),
        (workbook(a=[["day", "cases"], [1, 2], [2, "=B2+1"]]), "row 3: .* formula with no value"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_a_fault_is_named_with_its_row(content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"columns": ["a"]}, TypeError),
        ({"columns": {"deaths": "a"}}, ValueError),
        ({"columns": {"births": "absent"}}, ValueError),
        ({"decimal": ";"}, ValueError),
        ({"day_first": "yes"}, TypeError),
        ({"encoding": "martian"}, ValueError),
        ({"where": "Ohio"}, TypeError),
        ({"where": {"date": len}}, TypeError),
        ({"where": {"date": []}}, ValueError),
        ({"cumulative": 1}, TypeError),
        ({"sum_over": 3}, TypeError),
        ({"na_values": [None]}, TypeError),
        ({"absent": "nan"}, ValueError),
        ({"negative": True}, TypeError),
        ({"evenly_spaced": "yes"}, TypeError),
        ({"line_list": "month"}, ValueError),
        ({"line_list": "day", "cumulative": True}, ValueError),
    ],
)
def test_bad_options(options, error):
    with pytest.raises(error, match=next(iter(options))):
        read(text(), **options)


@pytest.mark.parametrize(
    "content", [text(tail="note\n" * 200), workbook(a=ROWS * 50)], ids=["csv", "xlsx"]
)
@pytest.mark.parametrize(("limit", "size"), [("MOST_BYTES", 100), ("MOST_ROWS", 3)])
def test_the_size_limit(content, limit, size, monkeypatch):
    monkeypatch.setattr(source, limit, size)
    with pytest.raises(ValueError, match="the limit is"):
        read(content)


def with_an_empty_cell_in_row(number):
    saved, stray = io.BytesIO(), f'<row r="{number}"><c r="A{number}"/></row></sheetData>'
    with zipfile.ZipFile(io.BytesIO(workbook(a=ROWS))) as old, zipfile.ZipFile(saved, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", stray.encode()))
    return saved.getvalue()


def test_a_cell_in_a_worksheets_last_row_is_harmless_and_one_beyond_it_is_damage():
    assert_frame_equal(read(with_an_empty_cell_in_row(1_048_576)), read(workbook(a=ROWS)))
    with pytest.raises(ValueError, match="not a readable xlsx"):
        read(with_an_empty_cell_in_row(10**12))


@given(
    st.lists(st.none() | st.integers(0, 10**9), min_size=1, max_size=30).map(lambda x: [7, *x]),
    st.dates(dt.date(1700, 1, 1), dt.date(2100, 1, 1)),
    st.sampled_from([1, 7, 14, 28]),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d %B %Y"]),
    st.sampled_from(",. "),
)
def test_a_table_is_read_rightly_or_called_ambiguous(counts, first, step, form, separator):
    days = [first + dt.timedelta(step * k) for k in range(len(counts))]
    cells = ["" if x is None else f"{x:,}".replace(",", separator) for x in counts]
    content = "date\tcases\n" + "\n".join(
        f"{d:{form}}\t{x}" for d, x in zip(days, cells, strict=True)
    )
    try:
        table = read(content)
    except ValueError as error:
        table = read(content, day_first=form[1] == "d") if "day_first" in str(error) else None
    assert table["time"].dt.date.tolist() == days
    np.testing.assert_array_equal(table["cases"], np.array(counts, float))


@settings(max_examples=400)
@given(st.sampled_from(list(SPELLINGS.values())), st.floats(0, 1), st.integers(0, 9), st.data())
def test_damage_gives_a_sound_table_or_a_value_error(content, place, lost, data):
    content = content.encode() if isinstance(content, str) else content
    at = int(place * len(content))
    junk = data.draw(
        st.binary(max_size=4) | st.text('0129,.;-/:"\n eW', max_size=9).map(str.encode)
    )
    with contextlib.suppress(ValueError):
        table = read(content[:at] + junk + content[at + lost :])
        assert table["time"].is_monotonic_increasing
        assert not (table.drop(columns="time") < 0).any(axis=None)


@pytest.mark.parametrize(
    "content",
    [
        "date,new_case,pnew_case,tot_cases\n2021-05-01,5,0,5\n2021-05-02,2,1,7",
        "date,cases_new,cases_active\n2021-05-01,5,5\n2021-05-02,2,7",
        "submission_date,created_at,Cases\n2021-05-01,2021-06-01,5\n2021-05-02,2021-06-02,2",
        "data,casos,obitos\n2021-05-01,5,0\n2021-05-02,2,1",
        "# Cases, by date\n" * 150 + "date,cases\n2021-05-01,5\n# 2021-05-09\n2021-05-02,2",
        "date,cases\n#date,#affected\n2021-05-01,5\n2021-05-02,2",
        "# date cases\n2021-05-01 5\n2021-05-02 2",
        '"cases" "away"\n"2021-05-01" 5 0\n"2021-05-02" 2 3',
        '"date"\t"cases"\n"17"\t2021-05-01\t5\n"23"\t2021-05-02\t2',
        '"date","cases"\n"a",2021-05-01,5\n"b",2021-05-02,2',
    ],
    ids=lambda content: content[:22],
)
def test_headings_comments_and_row_names_as_published(content):
    table = read(content)
    assert (days(table), cases(table)) == (["2021-05-01", "2021-05-02"], [5, 2])


@pytest.mark.parametrize("first", ["2021-05-0", "1"])
def test_unquoted_thousands_are_not_taken_for_row_names(first):
    with pytest.raises(ValueError, match="needs quotation marks"):
        read(f"date,cases\n{first}1,1,234\n{first}2,2,500")


@pytest.mark.parametrize("cells", [[980, "1,310"], ["980", "1,310"], ["1,980", "1,310"]])
def test_thousands_as_text_in_a_spreadsheet(cells):
    rows = [["day", "cases"], *enumerate(cells)]
    assert cases(read(workbook(a=rows)))[1] == 1310
    assert cases(epi.read_cases(pd.DataFrame(rows[1:], columns=rows[0])))[1] == 1310


@pytest.mark.parametrize(
    ("content", "names", "count"),
    [
        (
            "# Deaths in the parish as copied from the register,,\nyear,fever.deaths,all\n1701,2,9",
            ["year", "fever.deaths", "all"],
            "fever.deaths",
        ),
        (
            '"Onset Day","Running Sum Of Cases","Lab Case Count, As Reported By The Laboratories"\n'
            "2021-05-01,2,2\n2021-05-02,7,5",
            [
                "Onset Day",
                "Running Sum Of Cases",
                "Lab Case Count, As Reported By The Laboratories",
            ],
            "Lab Case Count, As Reported By The Laboratories",
        ),
        (
            "PERCENTAGE OF VISITS, BY WEEK\nREGION;YEAR;WEEK;% ILI;ILITOTAL\nX;2020;1;1,5;570",
            ["REGION", "YEAR", "WEEK", "% ILI", "ILITOTAL"],
            "ILITOTAL",
        ),
    ],
    ids=["comment", "quoted", "title"],
)
def test_a_hint_lists_the_true_names_whole(content, names, count):
    _, options, message = followed(content)
    assert str(names) in message
    assert options == {"columns": {"cases": count}}


def test_every_doubt_about_spelling_comes_with_its_call():
    assert followed("date,cases\n01/01/2024,1\n02/01/2024,2\n03/01/2024,1")[1] == {
        "day_first": True
    }
    assert followed("day;cases\n1;1.234\n2;2.500")[1] == {"decimal": ","}
    assert followed(workbook(a=ROWS, b=ROWS))[1] == {"sheet": "a"}
    assert followed("day,cases,pop\n1,1,0")[1] == {"columns": {"population": None}}
    assert followed("day,measles,mumps\n1,1,0", columns={"cases": "measels"})[0]["cases"][0] == 1


def test_a_printed_path_is_the_one_given(tmp_path):
    (path := tmp_path / "it's here.csv").write_text("day,cases\n1,1\n2,-1")
    assert f"epi.read_cases({str(path)!r}, negative='gap')" in heard(path)[1]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("<!DOCTYPE html>\n<html>", "web page"),
        ('[{"date": 1, "cases": 2}]', "JSON"),
        (b"\x1f\x8b\x08junk", "damaged"),
    ],
)
def test_a_file_of_another_kind_is_named(content, words):
    assert words in heard(content)[1]


def test_the_lesson_has_the_manuals_table_of_calls():
    root = Path(__file__).parents[2]
    table = re.search(
        r"\| The file looks like.*?\n\n", (root / "docs/data.md").read_text("utf-8"), re.S
    )
    lesson = nbformat.read(root / "notebooks/12-what-was-counted.ipynb", 4)
    assert any(table[0] in cell.source for cell in lesson.cells)

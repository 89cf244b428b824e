"""Seasons, calendars of weeks, and absent or misdated rows."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from tests.datasets.published import cases, csv, days, followed, heard

SEASON = [*range(40, 53), *range(1, 40)]


def counts(n):
    """Return counts that show any change of order, and are no running total."""
    return [k * 37 % 101 for k in range(n)]


def dated(times, name="date"):
    return csv(f"{name},cases", times, counts(len(times)))


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("week", SEASON),
        ("week", [*range(40, 54), *range(1, 21)]),
        ("KW", [51, 52, 1, 2]),
        ("time", [*range(45, 53), *range(1, 9)]),
        ("month", [*range(7, 13), *range(1, 7)]),
        ("day", [28, 29, 30, 1, 2]),
        ("day", [364, 365, 1, 2, 3]),
        ("year", [98, 99, 0, 1]),
    ],
)
def test_a_season_keeps_its_order(name, parts, newest_first):
    order = slice(None, None, -1 if newest_first else 1)
    table, message = heard(csv(f"{name},cases", parts[order], counts(len(parts))[order]))
    assert cases(table) == counts(len(parts))
    assert table["time"].tolist() == [parts[0] + k for k in range(len(parts))]
    assert "starts again" in message


def test_named_months_and_absent_weeks_in_a_season():
    assert heard(dated(["Nov", "Dec", "Jan", "Feb"], "month"))[0]["time"].tolist() == [
        11,
        12,
        13,
        14,
    ]
    table, _, _ = followed(dated([50, 51, 2, 3], "week"))
    assert cases(table) == [0, 37, None, None, 74, 10]


def test_what_is_only_out_of_order_is_sorted():
    for weeks in ([2, 3, 1], [5, 6, 7, 1, 2, 3, 4], sorted(range(1, 53), key=str)):
        table, message = heard(dated(weeks, "week"))
        assert (table["time"].tolist(), message) == (sorted(weeks), "")


def test_two_regions_are_not_taken_for_two_years():
    weeks = [*range(1, 53)] * 2
    for heading, lead in [("week", weeks), ("year,week", [f"2019,{x}" for x in weeks])]:
        content = csv(f"{heading},town,cases", lead, ["A"] * 52 + ["B"] * 52, counts(104))
        assert followed(content)[1] == {"where": {"town": "A"}}


@pytest.mark.parametrize(
    ("name", "labels", "options"),
    [
        ("year", [2017, 2018], {}),
        ("season", ["2017-18", "2018-19"], {}),
        ("year", ["2017/2018", "2018/2019"], {}),
        ("year", [2017, 2018], {"columns": {"time": "week"}}),
    ],
)
def test_seasons_under_one_label_each(name, labels, options):
    content = csv(f"{name},week,cases", np.repeat(labels, 52), SEASON * 2, counts(104))
    table, _ = heard(content, **options)
    assert cases(table) == counts(104)
    np.testing.assert_allclose(table["time"], 2017 + np.arange(40, 144) / 52, 1e-14)


def test_a_season_of_several_groups_is_added_in_its_order():
    content = csv("week,age,cases", [51, 52, 1, 2] * 2, "aaaabbbb", [1, 5, 3, 2, 1, 1, 1, 0])
    assert cases(heard(content, sum_over="age")[0]) == [2, 6, 4, 2]


@given(st.dates(dt.date(1990, 1, 1), dt.date(2035, 1, 1)), st.integers(3, 330), st.booleans())
def test_iso_weeks_beside_the_calendar_year_of_any_weekday(first, n, newest_first):
    dates = [first + dt.timedelta(7 * k) for k in range(n)]
    iso = [date.isocalendar() for date in dates]
    right = pd.DataFrame({"year": [x.year for x in iso], "week": [x.week for x in iso]})
    right["cases"] = counts(n)
    mixed = right.assign(year=[date.year for date in dates])[:: -1 if newest_first else 1]
    table, _ = heard(mixed)
    assert cases(table) == counts(n)
    assert_frame_equal(table, heard(right)[0])


def test_an_absent_week_53_is_noticed_where_the_calendar_is_known():
    weeks = [(2014, 51), (2014, 52), (2015, 1), (2015, 2)]
    for calendar, lacks in [("mmwr", True), ("iso", False), ("", False)]:
        content = csv(
            f"{calendar} year,{calendar} week,cases", *zip(*weeks, strict=True), counts(4)
        )
        table, message = heard(content)
        assert (len(table), "week 53 of 2014" in message) == (4, lacks)
        assert len(heard(content, absent="zero")[0]) == 4 + lacks


@pytest.mark.parametrize("opening", ["2021,53", "2021,0"])
def test_a_week_that_new_year_splits_is_added_up(opening):
    content = csv("year,week,cases", ["2020,52", "2020,53", opening, "2021,1"], [5, 3, 4, 2])
    assert cases(followed(content)[0]) == [5, 7, 2]


@pytest.mark.parametrize("name", ["week", "SE", "time", "period", "date", "reported"])
@pytest.mark.parametrize("form", ["{}{:02}", "{}-{:02}", "{}-W{:02}"])
def test_years_and_weeks_under_any_heading(name, form):
    codes = [form.format(*pair) for pair in [(2023, 51), (2023, 52), (2024, 1), (2024, 2)]]
    for options in ({}, {"columns": {"time": name}}, {"columns": {"week": name}}):
        table, message = heard(dated(codes, name), **options)
        np.testing.assert_allclose(table["time"], 2024 + np.arange(-1, 3) / 52, 1e-14)
        assert message == ""


def test_codes_that_could_be_months_are_not_guessed():
    content = dated([202403, 202404, 202405], "time")
    assert heard(content)[0]["time"][0] == 202403
    assert followed(content)[0]["time"][0] == pytest.approx(2024 + 3 / 52)
    assert days(heard(content, columns={"month": "time"})[0])[0] == "2024-03-01"
    assert days(heard(dated([202411, 202412, 202501], "period"))[0])[2] == "2025-01-01"


WEEKLY = pd.date_range("2020-11-01", periods=30, freq="7D")
EVEN = {
    "days": pd.date_range("2020-02-20", periods=30).date,
    "weeks": WEEKLY.date,
    "month ends": pd.date_range("2019-11-01", periods=30, freq="ME").date,
    "mid-months": (pd.date_range("2019-11-01", periods=30, freq="MS") + pd.Timedelta(days=14)).date,
    "years": pd.date_range("1990-01-01", periods=30, freq="YS").date,
    "hours": pd.date_range("2020-02-20", periods=30, freq="6h"),
    "iso weeks": WEEKLY.strftime("%G-W%V"),
    "numbers": np.arange(30) * 2,
    "decimal years": (1950.7 + np.arange(30) * 7 / 365.25).round(4),
}


@pytest.mark.parametrize("kind", EVEN)
@given(st.sets(st.integers(1, 28).filter(lambda k: k != 9), min_size=1, max_size=12))
def test_absent_rows_are_filled_at_their_times(kind, absent):
    whole, _ = heard(dated(EVEN[kind], "time"))
    lines = dated(EVEN[kind], "time").splitlines()
    content = "\n".join(line for k, line in enumerate(lines, -1) if k not in absent)
    table, options, message = followed(content)
    assert options == {"absent": "gap"}
    assert "0.0" not in message
    assert cases(table) == [None if k in absent else x for k, x in enumerate(counts(30))]
    if kind == "decimal years":
        np.testing.assert_allclose(table["time"], whole["time"], 0, 2e-4)
    else:
        assert table["time"].tolist() == whole["time"].tolist()
    zeros, message = heard(content, absent="zero", cumulative=False)
    assert cases(zeros) == [x or 0 for x in cases(table)]
    assert f"{len(absent)} of the 30 times" in message
    assert_frame_equal(heard(zeros)[0], zeros)


def test_a_refusal_speaks_of_weeks():
    message = heard(dated([202101, 202102, 202104, 202105], "week"))[1]
    assert "comes 2 weeks after row 3, but the usual step is 1 week" in message
    assert "2021 week 3" in message


def test_daily_reports_that_turn_weekly_are_pointed_out():
    times = [
        *pd.date_range("2022-01-01", periods=20).date,
        *pd.date_range("2022-01-27", periods=5, freq="7D").date,
    ]
    assert "From 2022-01-20 the rows are 7 steps apart" in heard(dated(times), absent="gap")[1]


@pytest.mark.parametrize(
    "wrong", ["2021-01-04", "2020-12-30", "2020-01-03", "2021-03-01", "2020-12-27"]
)
def test_a_misdated_week_is_named_and_moved(wrong):
    content = dated(WEEKLY.date).replace("2021-01-03", wrong)
    for options in ({}, {"absent": "zero"}):
        table, call, message = followed(content, **options)
        assert call == options | {"evenly_spaced": True}
        assert f"row 11: '{wrong}'" in message
        assert "that of 2021-01-03" in message
        assert (table["time"].tolist(), cases(table)) == ([*WEEKLY], counts(30))


def test_dates_can_be_taken_as_written():
    content = dated(["2021-03-01", "2021-03-08", "2021-03-11", "2021-03-22", "2021-03-29"])
    assert len(heard(content, evenly_spaced=False, absent="zero")[0]) == 29


@pytest.mark.parametrize("in_years", [False, True])
def test_a_short_week_is_read_as_it_is_and_reported_once(in_years):
    times = WEEKLY - pd.to_timedelta((np.arange(30) > 8) * 1, "D")
    written = (1950 + (times - times[0]).days / 365.25) if in_years else times.date
    table, message = heard(dated(written, "time"))
    assert cases(table) == counts(30)
    assert "6 days" in message
    assert heard(table)[1] == ""
    assert_frame_equal(heard(table)[0], table)


def test_a_new_reporting_day_needs_a_decision_and_an_extra_report_is_refused():
    times = WEEKLY + pd.to_timedelta((np.arange(30) > 8) * 3, "D")
    table, options, _ = followed(dated(times.date))
    assert (options, cases(table)) == ({"evenly_spaced": True}, counts(30))
    assert set(table["time"].diff().dropna()) == {pd.Timedelta(days=7)}
    extra = sorted([*WEEKLY.date, dt.date(2021, 1, 6)])
    assert "between two reports" in heard(dated(extra), evenly_spaced=True)[1]


def test_the_hour_of_a_daily_report_does_not_matter():
    times = ["2020-03-01 18:00", "2020-03-02 09:30", "2020-03-03 17:45", "2020-03-04 12:00"]
    assert days(heard(dated(times))[0]) == [time[:10] for time in times]


def test_rows_without_a_time_can_be_left_out():
    table, options, _ = followed(dated(["2020-03-01", "2020-03-02", "Unknown"]))
    assert (options, len(table)) == ({"na_values": ["Unknown"]}, 2)


def test_a_wild_time_is_refused_before_it_is_filled_up_to():
    assert "more than 200,000" in heard(dated([1, 2, 3, 10**12], "day"), absent="zero")[1]


@pytest.mark.parametrize("form", ["{1:02}/{0}", "{0}.{1:02}", "{0}-S{1:02}", "{0}{1}"])
def test_other_spellings_in_a_column_of_weeks(form):
    weeks = [(2022, 50), (2022, 51), (2022, 52), (2023, 1), (2023, 2)]
    table, message = heard(dated([form.format(*week) for week in weeks], "week"))
    np.testing.assert_allclose(table["time"], 2023 + np.arange(-2, 3) / 52, 1e-14)
    assert message == ""


def test_whole_seasons_and_a_season_sorted_by_week():
    assert heard(dated(["2009-10", "2010-11", "2011-12"], "season"))[0]["time"].tolist() == [
        2009,
        2010,
        2011,
    ]
    assert (
        "sorted by number"
        in heard(csv("season,week,cases", ["2018/19"] * 52, range(1, 53), counts(52)))[1]
    )
    assert "week 53 of 2020" in heard(dated(["2020-W51", "2020-W52", "2021-W01"], "week"))[1]

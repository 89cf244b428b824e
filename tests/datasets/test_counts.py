"""Running totals and corrections."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epilib as epi
from tests.datasets.published import cases, csv, followed, heard

NEW = [2, 3, 7, 12, 21, 34, 45, 48, 39, 27, 16, 9, 4, 2]
DAYS = pd.date_range("2021-03-02", periods=14).strftime("%Y-%m-%d")
TOTALS = csv("date,cases", DAYS, np.cumsum(NEW))


def daily(values, name="cases"):
    return csv(f"day,{name}", range(1, len(values) + 1), values)


def test_a_running_total_keeps_its_released_reading_with_a_warning_and_a_call():
    table, message = heard(TOTALS)
    assert cases(table) == np.cumsum(NEW).tolist()
    assert "running total, of 269" in message
    table, options, _ = followed(TOTALS)
    assert (options, cases(table)) == ({"cumulative": True}, NEW)
    assert heard(TOTALS, cumulative=True)[1] == heard(TOTALS, cumulative=False)[1] == ""


@pytest.mark.parametrize(
    "totals",
    [
        [0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3],
        [5, 20, 60, 140, 138, 260, 400, 395, 480, 530, 560, 570],
        [50_000, 50_310, 50_590, None, 51_200, 51_480, 51_800, 52_050, 52_400],
        [*range(0, 520, 10), *range(0, 520, 10), *range(0, 100, 10)],
    ],
    ids=["a village", "corrections", "midway", "year to date"],
)
def test_totals_of_other_shapes_are_noticed(totals):
    assert followed(daily(totals))[1]["cumulative"] is True


def test_new_cases_are_not_taken_for_totals():
    rng = np.random.default_rng(1)
    curve = np.exp(-(np.linspace(-2.5, 2.5, 30) ** 2))
    for peak in (3, 30, 3000):
        for end in (22, 26, 30):
            assert heard(daily(rng.poisson(peak * curve[:end])))[1] == ""
    assert heard(daily([1, 2, 4, 9, 15, 31, 66]))[1] == ""
    assert heard(daily([3, 5, 8, 14, None, 31, 40, 52]))[1] == ""
    assert heard(daily(2 ** np.arange(12), "new_cases"))[1] == ""
    assert "no running total" in heard(daily(NEW), cumulative=True, negative="gap")[1]


@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=40), st.booleans())
def test_differences_undo_a_running_sum(new, newest_first):
    rows = pd.DataFrame({"day": range(len(new) + 1), "cases": np.cumsum([1, *new])})
    table, message = heard(rows[:: -1 if newest_first else 1], cumulative=True)
    assert (cases(table), message) == ([1, *new], "")


@pytest.mark.parametrize(("negative", "third"), [("gap", None), ("zero", 0)])
def test_a_correction_is_refused_then_blanked_and_reported(negative, third):
    for content, options in [
        (daily([4, 5, -2, 6]), {}),
        (daily([4, 9, 7, 13]), {"cumulative": True}),
    ]:
        _, call, message = followed(content, **options)
        assert message.startswith("row 4: ")
        assert call == options | {"negative": "gap"}
        table, message = heard(content, negative=negative, **options)
        assert cases(table) == [4, 5, third, 6]
        assert "1 negative count" in message
        assert table.attrs["notes"] == [message]


def test_a_gap_in_a_total_hides_two_counts_and_no_later_count_swallows_them():
    table, message = heard(daily([1, 3, None, 12, 20]), cumulative=True)
    assert cases(table) == [1, 2, None, None, 8]
    assert "9 of the total" in message
    absent = "day,cases\n1,1\n2,3\n4,12\n5,20"
    assert cases(heard(absent, cumulative=True, absent="gap")[0]) == [1, 2, None, None, 8]
    assert cases(heard(absent, cumulative=True, absent="zero")[0]) == [1, 2, 0, 9, 8]
    assert cases(heard(daily([None, None, 2, 5]), cumulative=True)[0]) == [None, None, 2, 3]
    coded = heard(daily([1, 3, -99, 12, 20]), cumulative=True, negative="gap")[0]
    assert cases(coded) == [1, 2, None, None, 8]


def test_a_total_that_began_before_the_file_is_not_one_days_cases():
    table, message = heard(daily([50_000, 50_300, 50_650]), cumulative=True)
    assert cases(table) == [None, 300, 350]
    assert "starts at 50,000" in message


@pytest.mark.parametrize("name", ["total_cases", "Cumulative cases", "cumCases", "tot_cases"])
def test_a_column_named_as_a_total_needs_no_naming(name):
    content = csv(f"day,new_cases,{name},deaths", [1, 2, 3], [9, 9, 9], [1, 4, 9], [0, 0, 0])
    assert cases(heard(content, cumulative=True)[0]) == [1, 3, 5]
    assert cases(heard(content)[0]) == [9, 9, 9]
    assert cases(followed(daily([1, 4, 9], name))[0]) == [1, 3, 5]


def test_kept_totals_are_differenced_and_covariates_are_not():
    content = csv("day,cases,deaths,temp", [1, 2, 3, 4], [1, 4, 9, 12], [0, 1, 3, 4], [-1, 2, 3, 5])
    table, message = heard(content, cumulative=True, keep=["deaths", "temp"])
    assert (table["deaths"].tolist(), table["temp"].tolist()) == ([0, 1, 2, 1], [-1, 2, 3, 5])
    assert "'deaths' for a running total" in message
    table, message = heard(content, cumulative=["deaths"], keep=["deaths"])
    assert (cases(table), table["deaths"].tolist(), message) == ([1, 4, 9, 12], [0, 1, 2, 1], "")
    assert "no column is named 'rain'" in heard(content, cumulative=["rain"])[1]


def test_suppressed_counts_can_be_gaps():
    table, options, _ = followed(daily([12, "<5", 9, "X"]))
    assert (options, cases(table)) == ({"na_values": ["<5", "X"]}, [12, None, 9, None])
    assert cases(heard(daily([12, -99, 9]), na_values=["-99"])[0]) == [12, None, 9]


def test_a_fit_of_incidence_warns_of_a_total_unless_the_user_has_decided():
    def filtered(data, of="incidence"):
        values = {"beta": 1, "gamma": 0.5, "N": 1000, "I0": 5, "rho": 0.5, "k": 1}
        reports = epi.Reports(of=of, noise="negative_binomial")
        fixed = {name: value for name, value in values.items() if name != "k"}
        return epi.fit_trajectory(data, epi.sir(), reports, start={"k": 1}, fixed=fixed)

    for data in (io.StringIO(TOTALS), heard(TOTALS)[0]):
        with pytest.warns(UserWarning, match="running total") as caught:
            assert "running total" in filtered(data).message
        assert caught[0].filename == __file__
    assert "running total" not in filtered(heard(TOTALS, cumulative=False)[0]).message
    assert "running total" not in filtered(io.StringIO(TOTALS), "prevalence").message


def test_a_total_for_the_year_to_date_starts_again():
    content = csv("week,cum_cases", [202150, 202151, 202152, 202201, 202202], [3, 12, 28, 7, 22])
    table, options, _ = followed(content)
    assert cases(table) == [3, 9, 16, 7, 15]
    assert "starts again with the year, at 2022 week 1" in heard(content, **options)[1]

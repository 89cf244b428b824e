import numpy as np
import pandas as pd
import pytest

import epilib as epi


def test_the_shipped_tables():
    london, hastings = map(epi.datasets.uk_measles, ["London", "hastings"])
    assert london.iloc[0].tolist() == [pd.Timestamp("1944-01-14"), 180, 1719.13, 2462500]
    assert london["time"].equals(hastings["time"])
    assert (len(london), london["cases"].min() > 0, (hastings["cases"] == 0).sum()) == (554, 1, 162)
    school = epi.datasets.boarding_school_influenza()
    assert (school["time"].tolist(), school["cases"].sum()) == (list(range(1, 15)), 1557)
    with pytest.raises(ValueError, match="'London' or 'Hastings', not 'Leeds'"):
        epi.datasets.uk_measles("Leeds")


def test_fortnights_sum_pairs_and_keep_gaps():
    weeks = pd.date_range("2000-01-07", periods=7, freq="7D")
    weekly = pd.DataFrame({"date": weeks, "cases": [1, 2, None, 4, 0, 0, 9], "births": 5})
    table = epi.to_fortnights(weekly.assign(pop=range(1, 8)))
    assert table["time"].tolist() == weeks[1::2].tolist()
    np.testing.assert_array_equal(table.iloc[:, 1:].T, [[3, np.nan, 0], [10] * 3, [2, 4, 6]])


def test_annual_figures_stand_at_mid_year():
    weekly = pd.DataFrame(
        {"year": np.repeat([1950, 1951], 52), "week": [*range(1, 53)] * 2, "cases": 1}
    )
    table = epi.to_fortnights(
        weekly, births=pd.Series({1951: 2922, 1950: 1461}), population={1950: 100, 1951: 200}
    ).set_index("time")
    rows = table.iloc[[0, 12, 25, 38, 51]]
    np.testing.assert_allclose(rows["population"], [100, 100, 150, 200, 200])
    np.testing.assert_allclose(rows["births"], [56, 56, 84, 112, 112])


@pytest.mark.parametrize(
    ("times", "options", "words"),
    [
        (pd.date_range("2000", periods=4), {}, "1 days apart"),
        ([1, 2, 3, 4], {}, "1 years apart"),
        (2000 + np.arange(4) / 52, {"births": {1950: 9}}, "covers 1950 to 1950"),
        (2000 + np.arange(4) / 52, {"births": {2000: -9}}, "births must be"),
        ([1], {}, "two weeks"),
    ],
)
def test_refusals(times, options, words):
    with pytest.raises(ValueError, match=words):
        epi.to_fortnights(pd.DataFrame({"time": times, "cases": 1}), **options)


def test_dated_weeks_give_back_londons_first_births():
    london = epi.datasets.uk_measles()[:13]
    weekly = pd.DataFrame({"date": pd.date_range("1944-01-07", periods=26, freq="7D"), "cases": 1})
    table = epi.to_fortnights(weekly, births={1944: 44_851, 1945: 46_000})
    assert table["time"].tolist() == london["time"].tolist()
    np.testing.assert_allclose(table["births"], london["births"], atol=0.005)

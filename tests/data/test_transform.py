import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.filters.hp_filter import hpfilter

import pfjax as pj


@pytest.fixture(scope="module")
def us():
    return pj.models.data("us_quarterly")


def test_the_sticky_wage_data_follow_from_the_published_series(us):
    raw = pd.DataFrame(
        {"w": us.COMPNFB / us.GDPDEF, "r": us.FEDFUNDS, "pi": us.GDPDEF, "y": us.GDPC1 / us.CNP16OV}
    )
    steps = {
        "w": "log, detrend(2)",
        "r": "scale(0.0025), demean",
        "PI": ["growth", "demean"],
        "y": "log,detrend:2",
    }
    built = pj.transform(raw, steps, first="1960:1", last=2001)
    pd.testing.assert_frame_equal(built, pj.models.data("sticky_wages"), rtol=0, atol=5.1e-9)


def test_hp_filters_agree_with_statsmodels(us):
    gdp = np.log(us[["GDPC1"]].iloc[:60])
    values = gdp["GDPC1"].to_numpy()
    assert_allclose(pj.transform(gdp, "hp")["GDPC1"], hpfilter(values, 1600)[0], atol=1e-9)
    ends = [0, 0] + [hpfilter(values[:stop], 100)[0][-1] for stop in range(3, 61)]
    assert_allclose(pj.transform(gdp, "hp_one_sided(100)")["GDPC1"], ends, atol=1e-9)
    annual = gdp.set_axis(pd.period_range("1900", periods=60, freq="Y"))
    assert_allclose(pj.transform(annual, "hp")["GDPC1"], hpfilter(values, 6.25)[0], atol=1e-9)


def test_trends_are_fitted_around_missing_cells():
    values = np.random.default_rng(0).normal(size=30).cumsum()
    values[[0, 2, 11, 29]] = np.nan
    seen, second = ~np.isnan(values), np.diff(np.eye(30), 2, axis=0)
    trend = np.linalg.solve(np.diag(seen) + 1600 * second.T @ second, np.nan_to_num(values))
    data = pd.DataFrame({"y": values})
    assert_allclose(pj.transform(data, "hp")["y"], values - trend, atol=1e-9)
    assert_allclose(pj.transform(data, "hp_one_sided")["y"][28], (values - trend)[28], atol=1e-9)
    line = pd.DataFrame({"y": np.where(seen, 2 + 0.5 * np.arange(30), np.nan)})
    assert_allclose(pj.transform(line, "detrend")["y"][seen], 0, atol=1e-12)


def test_the_sample_starts_where_every_difference_exists():
    data = pd.DataFrame({"a": [1.0, 2, 4, 8], "b": [1.0, 3, 6, 10]})
    result = pj.transform(data, {"a": "diff(2), shift(-1)"})
    assert result.to_dict() == {"a": {2: 2, 3: 5}, "b": {2: 6, 3: 10}}
    assert np.isnan(pj.transform(data, "diff", first=0).iloc[0]).all()
    assert pj.transform(data, "standardize").std().tolist() == pytest.approx([1, 1])


def test_only_complete_quarters_are_averaged():
    months = pd.DataFrame({"r": np.arange(7.0)}, pd.period_range("2000-02", periods=7, freq="M"))
    assert_allclose(pj.transform(months, frequency="Q")["r"], [np.nan, 3, np.nan])


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        ("logs", {}, "Did you mean 'log'"),
        ("scale", {}, "takes a number"),
        ("hp(-1)", {}, "positive"),
        ("diff(1.5)", {}, "whole number"),
        ({"GPD": "log"}, {}, "Did you mean 'GDP'"),
        ("demean, log", {}, "'GDP' at 1947Q1.*no logarithm"),
        ("hp", {"last": "1947Q2"}, "too few"),
        ((), {"first": "1900Q1"}, "outside the data, which run from 1947Q1 to 2022Q2"),
        ((), {"first": "2000", "last": "1990"}, "no rows"),
        ((), {"first": "soon"}, "not a date"),
        ((), {"frequency": "M"}, "higher frequency"),
    ],
)
def test_a_mistake_is_named(us, steps, options, message):
    with pytest.raises(pj.DataError, match=message):
        pj.transform(us[["GDP"]], steps, **options)

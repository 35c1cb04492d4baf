import jax
import numpy as np
import pandas as pd
import pytest

import pfjax as pj
from pfjax.inference.optimize import objective


def test_points_equal_a_loop_and_one_without_a_solution_touches_no_other(ar):
    points = pd.DataFrame({"rho": [0.1, 1.2, 0.9], "mu": [0, 1, 2]}, index=list("abc"))
    values = pj.evaluate_many(ar, points)
    assert list(values.index) == list("abc") and values["b"] == -np.inf
    np.testing.assert_allclose(values, [ar(row) for row in points.to_dict("records")], rtol=1e-12)
    arrays = {"rho": points["rho"].to_numpy(), "mu": points["mu"].to_numpy()}
    np.testing.assert_array_equal(pj.evaluate_many(ar, arrays), values)


def test_windows_of_any_length_share_a_batch(ar):
    windows = {end: ar.data.iloc[:end] for end in (60, 150)}
    values = pj.evaluate_many(ar, {"mu": 2.0}, datasets=windows)
    assert values[60] == pytest.approx(float(ar.with_data(windows[60])({"mu": 2.0})), rel=1e-12)
    assert values[150] == pytest.approx(float(ar({"mu": 2.0})), rel=1e-12)


def test_many_keys(formula):
    lik, keys = formula(lambda x: x[0], [3.0], noise=1.0), jax.random.split(jax.random.key(0), 3)
    values = pj.evaluate_many(lik, key=keys)
    np.testing.assert_allclose(values, [lik(None, key) for key in keys])
    assert values.nunique() == 3
    with pytest.raises(pj.PfjaxError, match="pass key="):
        pj.evaluate_many(lik)


def test_a_memory_limit_sets_the_rows_at_work(ar, monkeypatch):
    batches, spread = [], objective.spread

    def watching(function, shared, rows, **options):
        batches.append((function, shared, rows))
        return spread(function, shared, rows, **options)

    monkeypatch.setattr(objective, "spread", watching)
    monkeypatch.setattr(objective, "workers", lambda: 4)
    points = {"rho": np.linspace(0, 0.9, 5)}
    free = pj.evaluate_many(ar, points)
    need = objective.row_bytes(*batches.pop())
    assert need > ar.data.to_numpy().nbytes
    pd.testing.assert_series_equal(pj.evaluate_many(ar, points, memory=2.5 * need), free)
    assert [len(rows.values) for _, _, rows in batches] == [2, 2, 1]
    with pytest.raises(pj.PfjaxError, match="One evaluation needs"):
        pj.evaluate_many(ar, points, memory="0.1 kB")


def test_a_batch_equals_separate_estimates_and_survives_a_failure(ar, draw_series):
    sets = {"a": draw_series(2), "huge": draw_series(3) * 1e200, "b": draw_series(4)}
    with pytest.warns(pj.PfjaxWarning, match="1 of 3 searches .* data set huge"):
        fits = pj.maximize_many(ar, sets, pj.LBFGS(starts=2))
    assert fits[1] is None and "no likelihood" in fits.failures["huge"]
    assert fits.to_frame()["converged"].tolist() == [True, False, True]
    for label in "ab":
        alone = pj.maximize(ar.with_data(sets[label]), pj.LBFGS(starts=2)).to_frame()
        np.testing.assert_array_equal(fits.params.loc[label], alone["estimate"])
        np.testing.assert_array_equal(fits.stderr.loc[label], alone["stderr"])
        assert alone["stderr"].notna().sum() >= 3


def test_bad_batches_are_explained(ar):
    with pytest.raises(pj.DataError, match="Data set 1: .*no column"):
        pj.maximize_many(ar, [ar.data, ar.data.rename(columns={"y": "x"})])
    with pytest.raises(pj.DataError, match="list or a dict of tables"):
        pj.maximize_many(ar, ar.data)
    with pytest.raises(pj.PfjaxError, match="3 points, 2 data sets"):
        pj.evaluate_many(ar, {"mu": [1, 2, 3]}, datasets=[ar.data] * 2)
    with pytest.raises(pj.PfjaxError, match="In point 1, 'mu' is NaN"):
        pj.evaluate_many(ar, {"mu": [1, np.nan]})
    with pytest.raises(pj.ModelError, match="Did you mean 'rho'"):
        pj.evaluate_many(ar, [{"rh": 0.5}])

"""A stored recipe rebuilds the model that its run was made with, whatever the file means today."""

from pathlib import Path

import pytest

from pfjax.modfile.loading import rebuild


@pytest.mark.parametrize(("format", "mu", "init"), [(1, 2, "stationary"), (2, 3, "diffuse")])
def test_one_file_as_each_format_read_it(format, mu, init):
    model = rebuild((Path(__file__).parent / "recipes" / f"{format}.json").read_text())
    assert model.params == {"rho": 0.25, "mu": mu, "stderr_e": 1, "stderr_u": 2, "corr_e_u": 0.5}
    assert model.structure.init == init
    assert model.structure.loglinear == model.has_prior_term == (format == 2)
    covariance = model.structure.shocks(model.complete({"stderr_e": 3.0}))[0][0, 1]
    assert covariance == pytest.approx(3 if format == 1 else 1)

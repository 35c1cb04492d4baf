"""The importance density where a fixed number of steps stalls or swings."""

import numpy as np
import pytest

import pfjax as pj

# The transitory variance starts too small to matter, so the data pull on it only once it has risen.
# Each value pools ten runs of `bootstrap_filter` in tests/cases/make_ucsv_reference.py, with
# 250,000 particles. Its standard error is below 0.03.
PLATEAUS = [
    ({"sigma_y": 0.4, "sigma_pi": 0.3, "rho": 0.0, "h_y0": -5.0, "h_pi0": 1.0}, -426.657),
    ({"sigma_y": 0.4, "sigma_pi": 0.1, "rho": 0.0, "h_y0": -4.0, "h_pi0": 2.0}, -432.244),
]


@pytest.mark.parametrize("filter", [pj.NAIS(200), pj.RaoBlackwellised(200)], ids=repr)
@pytest.mark.parametrize(("point", "reference"), PLATEAUS)
def test_a_variance_that_starts_too_small_is_found(uc, over_keys, filter, point, reference):
    values = over_keys(uc.with_filter(filter), point)
    assert values.std() < 0.3
    assert values.mean() == pytest.approx(reference, abs=4 * np.hypot(0.2 / 40**0.5, 0.03))


@pytest.mark.slow
def test_the_search_finds_it_too(uc):
    point, reference = PLATEAUS[0]
    fit = pj.maximize(uc, key=0, start=point, free=["sigma_y", "sigma_pi"])
    assert fit.converged and fit.log_likelihood > reference - 0.4
    precise = uc.with_filter(pj.RaoBlackwellised(10_000))
    peak = precise(fit.params, 0)
    for name in fit.free:
        for side in -1, 1:
            assert (
                precise(fit.params | {name: fit.params[name] + side * fit.stderr[name]}, 0) < peak
            )


@pytest.mark.slow
def test_sectors_that_add_up_to_the_headline(over_keys):
    data = pj.model_data(pj.models.ucsv("MUC-SEC"))
    lik = pj.Likelihood(pj.models.ucsv("MUC-SEC", data=data), data)
    # Annealed importance sampling of 32 paths over 400 temperatures gives -1644.0, with a standard
    # error of 0.15. The filter's weights have a long tail, which leaves its log about 1 too low.
    assert -1646 < over_keys(lik, None, 10).mean() < -1643.4

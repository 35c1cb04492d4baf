import jax
import numpy as np
import pytest
from numpyro import distributions

import pfjax as pj
from pfjax.inference.coordinates import Bounds, _Priors, choose_coordinates
from pfjax.modfile.blocks.estimated_params import prior

BOUNDS = Bounds(np.array([-np.inf, 2, -np.inf, 0.1]), np.array([np.inf, np.inf, -3, 0.3]))


def test_the_map_is_the_same_in_numpy_and_jax_and_has_an_inverse():
    z = np.random.default_rng(0).normal(0, 4, (50, 4))
    values = BOUNDS.constrain(z)
    assert isinstance(values, np.ndarray)
    np.testing.assert_allclose(jax.jit(Bounds.constrain)(BOUNDS, z), values, rtol=1e-14)
    np.testing.assert_allclose(BOUNDS.unconstrain(values), z, atol=1e-8)


def test_log_derivatives_are_those_of_the_map():
    z = np.vstack([np.zeros(4), np.random.default_rng(1).normal(0, 4, (20, 4))])
    derivatives = jax.jit(jax.grad(lambda z: BOUNDS.constrain(z).sum()))(z)
    np.testing.assert_allclose(BOUNDS.log_derivatives(z), np.log(derivatives), atol=1e-12)


def test_rounding_never_crosses_a_bound():
    values = BOUNDS.constrain(np.array([[-100.0], [100.0]]) * np.ones(4))
    assert np.all((values >= BOUNDS.lower) & (values <= BOUNDS.upper))


def test_the_range_is_where_prior_and_bounds_both_hold(ar):
    priors = {"rho": distributions.Uniform(0, 2), "stderr_y": distributions.Normal()}
    coordinates = choose_coordinates(ar.model, priors=priors, start={"rho": 1.0})
    assert coordinates.lower.tolist() == [0, 0]
    assert coordinates.upper.tolist() == [1, 10]
    assert 0.999 < coordinates.start_values[0] < 1


def test_a_prior_outside_the_bounds_is_refused(ar):
    with pytest.raises(pj.ModelError, match="'rho' leave it no room"):
        choose_coordinates(ar.model, priors={"rho": distributions.Uniform(2, 3)})


def test_priors_that_are_added_by_family_keep_their_own_numbers():
    class Doubled(distributions.Normal):
        def log_prob(self, value):
            return 2 * super().log_prob(value)

    shapes = "beta_pdf", "gamma_pdf", "inv_gamma_pdf", "inv_gamma2_pdf", "normal_pdf", "weibull_pdf"
    laws = [Doubled(0.0, 1.0), Doubled(1.0, 2.0), prior("uniform_pdf", 0.0, 0.0, -1.0, 3.0)]
    for mean, sd, lower in (0.3, 0.1, np.nan), (0.6, 0.2, np.nan), (0.4, 0.1, 0.1), (0.5, 0.1, 0.2):
        laws += [prior(shape, mean, sd, lower, np.nan) for shape in shapes]
    values = np.random.default_rng(0).uniform(0.25, 0.7, (3, len(laws)))
    outside = _Priors((distributions.Uniform(0, 1), distributions.Uniform(0, 2)))
    assert outside.log_density(np.array([0.5, 2.7])) == -np.inf
    each = jax.jit(lambda x: sum(law.log_prob(x[:, i]) for i, law in enumerate(laws)))
    np.testing.assert_allclose(jax.jit(_Priors(tuple(laws)).log_density)(values), each(values))

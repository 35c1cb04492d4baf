"""Likelihoods, gradients and samplers' steps lower for CUDA, with no call back to the host.

This needs no GPU, and says nothing of speed on one.
"""

import functools
import re

import jax
import numpy as np
import pandas as pd
import pytest

import pfjax as pj
from pfjax.inference.coordinates import choose_coordinates
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc import kernel, smc
from pfjax.inference.mcmc.base import SampleTask
from pfjax.runs.checkpoint import Checkpoint
from pfjax.runtime.keys import key_of
from tests.filters.kalman.test_likelihood import random_model, sample
from tests.inference.mcmc import small

SEED = np.zeros(2, np.uint32)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def lower_for_cuda(function, *arguments):
    # JAX refuses to export a callback, or a custom call that it does not guarantee for CUDA.
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in targets if re.search("callback|lapack", name)]
    # A GPU rounds the factors of a float32 product to 10 bits, unless it is told not to.
    products = re.findall(r"stablehlo.dot_general.*xf32>.*", text)
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def test_a_callback_would_be_caught():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        lower_for_cuda(lambda x: jax.pure_callback(np.sin, jax.typeof(x), x), 1.0)


def test_a_product_in_single_precision_would_be_caught():
    with pytest.raises(AssertionError):
        lower_for_cuda(lambda x: x @ x, np.eye(2, dtype=np.float32))


def lower_with_gradient(lik):
    def value(params, seed):
        return lik(params, key_of(seed))

    lower_for_cuda(jax.value_and_grad(value), lik.model.params, SEED)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("Kalman", ()), ("Bootstrap", (8,)), ("Auxiliary", (8,)), ("Tempered", (8,))],
)
def test_filters_on_a_linear_model(name, arguments):
    lower_with_gradient(
        pj.Likelihood(small.MODEL, small.DATA, filter=getattr(pj, name)(*arguments))
    )


@pytest.mark.parametrize(
    ("model", "name", "arguments"),
    [
        slow("istc_sv", "Guided", (8,)),
        slow("sticky_wages", "Kalman", ()),
        slow("sticky_wages", "Inversion", ()),
        slow("istc_sv", "Bootstrap", (8,)),
        slow("growth", "ImportanceSampler", (8,)),
    ],
)
def test_filters_on_the_papers_models(model, name, arguments):
    filter = getattr(pj, name)(*arguments)
    lower_with_gradient(
        pj.Likelihood(getattr(pj.models, model)(), pj.models.data(model), filter=filter)
    )


@pytest.mark.slow
def test_inversion_with_draws():
    lower_with_gradient(pj.Likelihood(pj.models.medium_sv(), pj.models.data("medium_sv")))


@pytest.mark.slow
@pytest.mark.parametrize("filter", [pj.PiecewiseKalman(), pj.Guided(32)], ids=repr)
def test_filters_at_a_lower_bound(cases, filter):
    model, data = pj.load_mod(cases / "zlb.mod"), pj.read_data(cases / "zlb.csv")
    lower_with_gradient(pj.Likelihood(model, data, filter=filter))


@pytest.mark.parametrize("method", [pj.RandomWalk(correlation=0.9), pj.MALA(), pj.NUTS()], ids=repr)
def test_the_batched_steps_of_each_sampler(method):
    lik = pj.Likelihood(small.SQUARE, small.SQUARE_DATA, filter=small.Jittered())
    coordinates = choose_coordinates(lik.model)
    job = SampleTask(lik, coordinates, key_of(SEED), 1, 1, 0, 2, Checkpoint(None, {}), print)
    tuning = method.first_tuning(job, GaussianApproximation(np.ones(1), np.eye(1)))
    transition = method.kernel(job, tuning)
    chains = transition.unevaluated(np.ones((2, 1)))
    if isinstance(method, pj.RandomWalk):
        tuning["correlation"], chains["noise"] = 0.9, {"errors": np.zeros((2, 6))}

    def steps(rows, count):
        shared = transition, tuning, 0, count, np.zeros(4, bool)
        return jax.vmap(functools.partial(kernel._run_chain, shared))(rows)

    lower_for_cuda(steps, (chains, np.stack([SEED, SEED])), 3)


def test_the_reweighting_of_smc_whose_moves_are_the_random_walks():
    lower_for_cuda(lambda x, seed: smc._reweight(x, 1.0, 0.5, key_of(seed)), np.zeros((2, 8)), SEED)


@pytest.mark.slow
def test_the_chandrasekhar_recursions():
    model = random_model(64, 4)
    lower_with_gradient(pj.Likelihood(model, pd.DataFrame(sample(30, 4), None, model.observables)))

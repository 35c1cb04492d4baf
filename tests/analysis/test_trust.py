"""The traps: small models on which an estimator is wrong while its own error looks small."""

import json
import warnings

import numpy as np
import pytest

import pfjax as pj

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def trap(cases):
    """From a model's name to its likelihood and its exact answers."""
    exact = {}
    for case in json.loads((cases / "traps" / "traps.json").read_text()):
        exact.setdefault(case["model"].removesuffix(".mod"), {}).update(case["exact"])

    def load(name, filter=None, order=2, **options):
        path = cases / "traps" / name
        model = pj.load_mod(f"{path}.mod", solver=pj.Perturbation(order=order), **options)
        return pj.Likelihood(model, pj.read_data(f"{path}.csv"), filter=filter), exact[name]

    return load


@pytest.fixture(autouse=True)
def no_other_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", pj.PfjaxWarning)
        yield


@pytest.mark.parametrize(
    ("name", "filter"),
    [
        ("second_root", None),
        pytest.param("second_root", pj.Bootstrap(2000), marks=slow),
        pytest.param("second_root", pj.Auxiliary(2000), marks=slow),
        pytest.param("harmless", None, marks=slow),
        pytest.param("harmless", pj.ImportanceSampler(200), marks=slow),
        pytest.param("harmless", pj.Bootstrap(5000), marks=slow),
        pytest.param("harmless", pj.Inversion(draws=200), marks=slow),
    ],
    ids=repr,
)
def test_a_right_likelihood_is_not_doubted(trap, name, filter):
    lik, exact = trap(name, filter)
    error = pj.monte_carlo_error(lik, key=0, runs=20)
    assert error.sd < 0.3
    assert abs(error.log_likelihood - exact["log_likelihood"]) < 4 * error.sd / np.sqrt(20)


@pytest.mark.parametrize(
    ("name", "filter", "order"),
    [
        ("mirror_path", None, 2),
        pytest.param("crossing", pj.ImportanceSampler(200), 2, marks=slow),
        pytest.param("second_root", pj.ImportanceSampler(200), 2, marks=slow),
        pytest.param("second_root", pj.Inversion(draws=100), 2, marks=slow),
        pytest.param("outlier", pj.Bootstrap(5000), 1, marks=slow),
    ],
    ids=repr,
)
def test_a_low_likelihood_is_doubted_and_the_right_value_is_named(trap, name, filter, order):
    lik, exact = trap(name, filter, order)
    with pytest.warns(pj.PfjaxWarning):
        error = pj.monte_carlo_error(lik, key=0, runs=10)
    assert error.log_likelihood < exact["log_likelihood"] - 0.3
    named = float(error.problems[-1].split(" gives ")[1].split(",")[0])
    assert "probably too low" in error.problems[-1]
    assert named == pytest.approx(exact["log_likelihood"], abs=0.3)


@slow
def test_second_roots_are_counted_if_only_the_estimates_reach_them(trap, cases, tmp_path):
    text = (cases / "traps" / "second_root.mod").read_text()
    calm = text.replace("stderr 1.2", "stderr 0.1").replace("stderr e, 1,", "stderr e, 0.1,")
    (tmp_path / "calm.mod").write_text(calm)
    lik, exact = trap("second_root")
    assert not pj.Likelihood(
        pj.load_mod(tmp_path / "calm.mod", solver=lik.model.solver), lik.data
    ).filter.all_roots
    posterior = pj.estimate(tmp_path / "calm.mod", lik.data, order=2)
    table = posterior.to_frame()
    for name, mean in exact["mean"].items():
        assert abs(table["mean"][name] - mean) < 4 * table["mcse"][name]
    assert pj.log_evidence(posterior).value == pytest.approx(exact["log_evidence"], abs=0.05)
    assert pj.load_run(posterior.save(tmp_path / "run.nc")).likelihood().filter.all_roots


@pytest.mark.parametrize(
    ("name", "method", "near"),
    [
        ("minor_mode", pj.RandomWalk(), r"theta \(2\."),
        pytest.param("minor_mode", pj.NUTS(), r"theta \(2\.", marks=slow),
        pytest.param("two_signs", pj.RandomWalk(), r"mu \(-1\.[45]", marks=slow),
    ],
    ids=repr,
)
def test_chains_that_miss_a_mode_have_not_converged(trap, name, method, near):
    lik = trap(name, order=1)[0]
    for key in range(3):
        with pytest.warns(pj.PfjaxWarning, match=f"missed another mode, near .*{near}"):
            assert not pj.sample(lik, method, key=key).converged


@slow
def test_one_mode_is_not_doubted(trap):
    lik, exact = trap("one_mode", order=1)
    for key in range(5):
        evidence = pj.log_evidence(pj.sample(lik, pj.RandomWalk(), key=key))
        assert abs(evidence.value - exact["log_evidence"]) < 4 * evidence.stderr


@slow
def test_a_harmonic_mean_over_two_modes_is_doubted(trap):
    lik, exact = trap("two_signs", order=1)
    posterior = pj.sample(lik, pj.SMC(), key=0)
    evidence = pj.log_evidence(posterior)
    assert abs(evidence.value - exact["log_evidence"]) < 4 * evidence.stderr
    with pytest.warns(pj.PfjaxWarning, match="several modes"):
        pj.log_evidence(posterior, "harmonic")

import jax.numpy as jnp
import pandas as pd
import pytest
from numpyro import distributions

import pfjax as pj
from pfjax.inference.optimize import objective
from pfjax.runs.digest import digest

METHOD = pj.Annealing(evaluations=400)


@pytest.fixture(scope="module")
def lik(formula):
    return formula(lambda x: -jnp.sum((x - 1) ** 2 * 20), [0.0] * 4, noise=0.1)


@pytest.fixture
def evaluated(monkeypatch):
    """The sizes of the batches that were really computed."""
    sizes, spread = [], objective.spread

    def counting(function, shared, rows, **options):
        sizes.append(len(rows.values))
        return spread(function, shared, rows, **options)

    monkeypatch.setattr(objective, "spread", counting)
    return sizes


@pytest.mark.parametrize("stage", ["annealing", "standard errors"])
def test_an_interrupted_run_resumes_bit_for_bit_and_repeats_nothing(
    lik, stage, evaluated, tmp_path
):
    def interrupt(progress):
        if progress.stage == stage and progress.done > 100:
            raise KeyboardInterrupt

    whole = pj.maximize(lik, METHOD, key=1)
    evaluated.clear()
    with pytest.raises(KeyboardInterrupt):
        pj.maximize(lik, METHOD, key=1, checkpoint=tmp_path / "run", progress=interrupt)
    assert 100 < sum(evaluated) < whole.evaluations
    resumed = pj.maximize(lik, METHOD, key=1, checkpoint=tmp_path / "run")
    assert sum(evaluated) == whole.evaluations
    assert resumed.log_likelihood == whole.log_likelihood
    pd.testing.assert_frame_equal(resumed.to_frame(), whole.to_frame(), check_exact=True)


def test_another_run_or_a_damaged_file_is_refused_and_left_alone(ar, draw_series, tmp_path):
    path, method = tmp_path / "run", pj.LBFGS(starts=1)
    pj.maximize(ar, method, checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(pj.PfjaxError, match="differs in its data"):
        pj.maximize(ar.with_data(draw_series(5)), method, checkpoint=path)
    with pytest.raises(pj.PfjaxError, match="differs in its key, start"):
        pj.maximize(ar, method, key=1, start={"mu": 1}, checkpoint=path)
    assert path.read_bytes() == saved
    path.write_bytes(saved[:-100])
    with pytest.raises(pj.PfjaxError, match="damaged"):
        pj.maximize(ar, method, checkpoint=path)
    assert path.read_bytes() == saved[:-100]


def test_a_priors_digest_is_the_same_in_every_process(monkeypatch):
    """Under another hash seed, NumPyro lists a law's fields in another order."""
    law = distributions.Beta(2.0, 5.0)
    here, fields = digest(law), law.gather_pytree_data_fields()
    assert here != digest(distributions.Beta(5.0, 2.0))
    monkeypatch.setattr(distributions.Beta, "gather_pytree_data_fields", lambda *_: fields[::-1])
    assert digest(law) == here


def test_progress_counts_up_to_its_total(lik):
    seen = []
    pj.maximize(lik, METHOD, stderr=False, progress=seen.append)
    annealing = [one for one in seen if one.stage == "annealing"]
    assert [one.done for one in annealing] == list(range(8, 401, 8))
    assert {one.total for one in annealing} == {400}
    assert [one.best for one in seen] == sorted(one.best for one in seen)
    # The function is -80 at the start and 0 at its maximum, with errors of s.d. 0.1.
    assert (seen[0].best, seen[-1].best) == pytest.approx((-80, 0), abs=1)

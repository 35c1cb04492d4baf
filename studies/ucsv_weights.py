"""Measure the tails of the importance weights, and ask what Li and Koopman's tail index measures.

Run it as `python -m studies.ucsv_weights`. docs/inflation-2018.md shows and discusses the results.
"""

import argparse
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from scipy.special import logsumexp

import pfjax as pj
from pfjax.analysis.check_weights import describe_weights, tail_index
from studies.common import Study, legend, panels
from studies.ucsv_inflation import likelihood

# The model's own values of sigma_y, sigma_pi and rho are the paper's.
DENSITIES = {"Our density": "score", "The paper's density": "paper"}
PATHS = 200


def measure(lik: Any, density: str, groups: int) -> dict[str, Any]:
    """Describe the weights, and the log-likelihoods that groups of 200 of them give."""
    (space, y), filter = lik.problem(None), pj.NAIS(density=density)
    logs = np.asarray(
        eqx.filter_jit(filter.log_weights)(space, y, jax.random.key(0), PATHS * groups)
    )
    values = logsumexp(logs.reshape(groups, PATHS), axis=1) - np.log(PATHS)
    # The estimator takes the logs of positive values, so it is given -1 over each log-likelihood.
    largest = np.sort(-np.log(-values))[::-1][: groups // 10 + 1]
    ranks = np.unique(np.geomspace(1, len(logs), 200).astype(int))
    return {
        "weights": describe_weights(logs).tail_index,
        "log_likelihoods": tail_index(largest),
        "values": values,
        "ranked": [ranks / len(logs), np.sort(logs)[::-1][ranks - 1]],
    }


def main() -> None:
    study = Study("inflation-2018", argparse.ArgumentParser(description=__doc__))
    lik, groups = likelihood("UC", pd.DataFrame()), 50 if study.quick else 5000
    precise = lik.with_filter(pj.RaoBlackwellised(100 if study.quick else 20_000))
    exact = study.kept("weights-exact", lambda: np.mean([precise(key=key) for key in range(8)]))
    (figure, (left, right)), columns = panels(1, 2, height=3.2), {}
    for name, density in list(DENSITIES.items())[: 1 if study.quick else None]:
        found = study.kept(f"weights-{density}", functools.partial(measure, lik, density, groups))
        errors, (shares, logs) = np.array(found["values"]) - exact, np.array(found["ranked"])
        indices = [found["weights"], found["log_likelihoods"]]
        weights, values = ("infinite" if x == np.inf else f"{x:.1f}" for x in indices)
        columns[name] = {
            "Tail index of the weights": weights,
            "Tail index of the log-likelihood": values,
            "Mean error of the log-likelihood": f"{errors.mean():z.2f}",
            "Its s.d.": f"{errors.std():.2f}",
            "Share of errors above 1": f"{np.mean(errors > 1):.1%}",
        }
        left.loglog(np.exp(logs - exact), shares, label=name)
        right.hist(errors, 80, range=np.quantile(errors, [0.001, 0.999]), density=True, alpha=0.6)
    left.loglog([1, 300], [0.3, 0.3 / 300**2], ":", color="0.3", label="A tail index of 2")
    left.set(xlim=(0.1, None), xlabel="Weight, over the likelihood", ylabel="Share that are larger")
    right.set(xlabel=f"Error of the log-likelihood from {PATHS} paths", ylabel="Density")
    legend(figure, left)
    study.table("tails", pd.DataFrame(columns))
    study.figure("weights", figure)


if __name__ == "__main__":
    main()

"""Replicate Fernández-Villaverde and Rubio-Ramírez (2004), who estimate a global solution.

Run it as `python -m studies.growth_2004`. It estimates the growth model on simulated data at two
calibrations, and on US data. For each case it prints the estimates (the paper's tables 3.3 to 3.5),
the marginal likelihoods of the linear and the nonlinear model, and the precision of the particle
filters (tables 3.6 to 3.8). docs/growth-2004.md discusses the results.
"""

import argparse
import functools
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import softmax

import pfjax as pj
from pfjax.filters.particles import loop

NAMES = ["theta", "rho", "tau", "alpha", "delta", "beta"]
NAMES += ["stderr_e", "stderr_y", "stderr_l", "stderr_x"]
TRUTHS = {"benchmark": {}, "extreme": {"tau": 50.0, "stderr_e": 0.035}}
# The posterior means of tables 3.3 to 3.5. The first two misprint the error in hours as 1.12e-2.
PAPER_MEANS = {
    "benchmark": [0.357, 0.95, 2.0, 0.4, 0.02, 0.989, 0.007, 1.58e-4, 1.12e-3, 8.64e-4],
    "extreme": [0.357, 0.95, 50.0, 0.4, 0.02, 0.989, 0.035, 1.58e-4, 1.12e-3, 8.65e-4],
    "us": [0.39, 0.953, 1.733, 0.325, 0.006, 0.997, 0.022, 0.041, 0.034, 0.037],
}
# The s.d. of the log-likelihood in tables 3.6 to 3.8. Only the first is at the posterior mean.
PAPER_PARTICLES = (10_000, 20_000, 30_000, 40_000, 50_000, 60_000)
PAPER_SD = {
    "benchmark": [6.4107, 2.8298, 1.5415, 0.99, 0.7168, 0.6353],
    "extreme": [0.1954, 0.1347, 0.0971, 0.0836, 0.0882, 0.0607],
    "us": [0.3296, 0.2595, 0.1829, 0.1604, 0.1465, 0.1347],
}
PERIODS, GUIDED = 100, 16


class Size(NamedTuple):
    """How much work the study does.

    Attributes:
        chains, warmup, draws: The settings of the nonlinear model's sampler.
        annealing: The number of evaluations in the search for the maximum.
        runs: The number of keys over which each filter's precision is measured.
        bootstrap, guided: The numbers of particles at which those filters are compared.
    """

    chains: int
    warmup: int
    draws: int
    annealing: int
    runs: int
    bootstrap: tuple[int, ...]
    guided: tuple[int, ...]


FULL = Size(4, 2000, 12_500, 2400, 50, PAPER_PARTICLES, (GUIDED, 100, 1000))
QUICK = Size(2, 600, 900, 480, 10, (10_000, 40_000), (GUIDED,))


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.7g}'.format)}", flush=True)


def estimate(case: str, liks: dict[str, Any], size: Size) -> dict[str, Any]:
    """Sample the posteriors of the linear and the nonlinear model, and print how they compare.

    As in the paper, the search for the nonlinear model's maximum starts at the true values for
    simulated data, and at the linear model's estimates for US data.
    """
    sample = functools.partial(pj.sample, method=pj.RandomWalk(), key=1)
    start = TRUTHS.get(case, dict(zip(NAMES, PAPER_MEANS["us"], strict=True)))
    # The linear model's draws are cheap, so even a quick run takes the full number.
    linear = sample(liks["linear"], draws=10_000, warmup=6000, start=start)
    annealing = pj.Annealing(evaluations=size.annealing)
    start = TRUTHS.get(case, linear.params)
    fit = pj.maximize(liks["nonlinear"], annealing, key=0, start=start, stderr=False)
    lengths = {"chains": size.chains, "warmup": size.warmup, "draws": size.draws}
    posterior = sample(liks["nonlinear"], start=fit.params, **lengths)

    table = posterior.to_frame().loc[NAMES, ["mean", "sd", "5%", "95%", "ess", "r_hat"]]
    table.insert(0, "annealing", pd.Series(fit.params))
    table.insert(0, "paper", PAPER_MEANS[case])
    table["linear"] = pd.Series(linear.params)
    if case in TRUTHS:
        table.insert(0, "truth", pd.Series(liks["nonlinear"].model.params | TRUTHS[case]))
        table["gap in sd"] = (table["mean"] - table["truth"]) / table["sd"]
    show(f"{case}: estimates. Annealing reached {fit.log_likelihood:.2f}.", table)
    posteriors = {"linear": linear, "nonlinear": posterior}
    show(f"{case}: marginal likelihoods", pj.compare(posteriors).to_frame())
    return posteriors


@eqx.filter_jit
def one_pass(filter: Any, space: Any, y: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Run a filter on a solved model, and return the log-likelihood and the last log-weights."""
    kernel = filter.kernel(space, y, False)
    result = loop.run(kernel, filter.plan(*kernel.draws), key)
    return result.log_likelihood, result.last.log_weights


def convergence(case: str, lik: Any, params: dict[str, float], size: Size) -> dict[str, np.ndarray]:
    """Print the mean and the s.d. over keys of each filter's log-likelihood.

    Returns:
        Each filter's normalised weights at the last date of its first run, largest first.
    """
    space, y = lik.problem(params)
    filters = [*map(pj.Bootstrap, size.bootstrap), *map(pj.Guided, size.guided)]
    paper, rows, weights = dict(zip(PAPER_PARTICLES, PAPER_SD[case], strict=True)), {}, {}
    for filter in filters:
        prepared = filter.prepare(space, y, lik.model.description)
        passes = [one_pass(prepared, space, y, jax.random.key(run)) for run in range(size.runs)]
        values = np.array([value for value, _ in passes])
        name = f"{type(filter).__name__}({filter.particles})"
        weights[name] = np.sort(softmax(np.nan_to_num(passes[0][1], nan=-np.inf)))[::-1]
        total = np.append(0, weights[name].cumsum())
        rows[name] = {
            "mean": values.mean(),
            "sd": values.std(ddof=1),
            "paper's sd": paper.get(filter.particles, np.nan),
            **{
                f"weight of top {share:.0%}": np.interp(share, np.linspace(0, 1, len(total)), total)
                for share in (0.01, 0.1, 0.5)
            },
        }
    show(f"{case}: {size.runs} runs at the posterior mean", pd.DataFrame(rows).T)
    return weights


def weights_figure(case: str, weights: dict[str, np.ndarray]) -> Figure:
    """Draw the share of the total weight that each filter's heaviest particles hold."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, values in weights.items():
        axes.plot(np.linspace(0, 1, len(values) + 1), np.append(0, values.cumsum()), label=name)
    axes.set(xlabel="Share of the particles, heaviest first", ylabel="Share of the weight")
    axes.set_title(f"The weights at the last date: {case}")
    axes.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short searches and few draws")
    parser.add_argument("--draws", type=int, help="of each chain; 12,500 makes the paper's 50,000")
    parser.add_argument("--cases", nargs="+", choices=list(PAPER_MEANS), default=list(PAPER_MEANS))
    parser.add_argument("--output", type=Path, default=Path("growth_2004"), help="a new folder")
    flags = parser.parse_args()
    if flags.output.exists():
        parser.error(f"{flags.output} exists. Name another folder with --output.")
    flags.output.mkdir(parents=True)
    size = QUICK if flags.quick else FULL
    size = size._replace(draws=flags.draws or size.draws)
    print(size)
    model = pj.models.growth(solver=pj.FiniteElements())
    linear = model.with_solver(pj.Perturbation(1))
    for case in flags.cases:
        if case in TRUTHS:
            data = pj.simulate(model, TRUTHS[case], periods=PERIODS, key=2004, observed=True)
        else:
            data = pj.models.data("growth_us")
        liks = {
            "linear": pj.Likelihood(linear, data),
            "nonlinear": pj.Likelihood(model, data, filter=pj.Guided(GUIDED)),
        }
        posterior = estimate(case, liks, size)["nonlinear"]
        posterior.save(flags.output / f"{case}.nc")
        weights = convergence(case, liks["nonlinear"], posterior.params, size)
        pj.plot(posterior).savefig(flags.output / f"{case}_posterior.png", dpi=90)
        weights_figure(case, weights).savefig(flags.output / f"{case}_weights.png", dpi=90)


if __name__ == "__main__":
    main()

"""Replicate Fernández-Villaverde and Rubio-Ramírez (2004), who estimate a global solution.

Run it as `python -m studies.growth_2004`. It estimates the growth model on simulated data at two
calibrations, and on US data. docs/growth-2004.md shows and discusses the results.
"""

import argparse
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from scipy.special import softmax

import pfjax as pj
from pfjax.filters.particles import loop
from pfjax.inference.mcmc.diagnostics import r_hat
from studies.common import Study, density_axes, legend, panels, with_error

NAMES = ["theta", "rho", "tau", "alpha", "delta", "beta"]
NAMES += ["stderr_e", "stderr_y", "stderr_l", "stderr_x"]
TITLES = {"benchmark": "Benchmark", "extreme": "Extreme", "us": "US"}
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
# Near tau = 85 the default mesh grows so wide that its error makes a false branch of the ridge.
EXTREME_MESH = pj.FiniteElements(bounds={"k": (3.3, 350.0)})
PERIODS, GUIDED = 100, 16
SHARES = np.append(0, np.geomspace(1e-4, 1, 81))


class Size(NamedTuple):
    """How much work the study does.

    Attributes:
        warmup, draws, far_draws: The steps of each of four chains. The last is for far starts.
        annealing: The number of evaluations in the search for the maximum.
        runs: The number of keys over which each filter's precision is measured.
        bootstrap, guided: The numbers of particles at which those filters are compared.
    """

    warmup: int
    draws: int
    far_draws: int
    annealing: int
    runs: int
    bootstrap: tuple[int, ...]
    guided: tuple[int, ...]


FULL = Size(3000, 12_500, 1500, 2400, 50, PAPER_PARTICLES, (GUIDED, 100, 1000))
QUICK = Size(200, 300, 100, 80, 3, (), (GUIDED,))


def estimate(study: Study, case: str, liks: dict[str, Any], size: Size) -> dict[str, Any]:
    """Sample the posteriors of the linear and the nonlinear model.

    As in the paper, the search for the nonlinear model's maximum starts at the true values for
    simulated data, and at the linear model's estimates for US data.
    """
    sample = functools.partial(
        pj.sample, method=pj.RandomWalk(), key=1, draws=size.draws, warmup=size.warmup
    )
    start = TRUTHS.get(case, dict(zip(NAMES, PAPER_MEANS["us"], strict=True)))
    linear = study.run(f"{case}-linear", functools.partial(sample, liks["linear"], start=start))
    annealing, start = pj.Annealing(evaluations=size.annealing), TRUTHS.get(case, linear.params)
    search = functools.partial(pj.maximize, liks["nonlinear"], annealing, start=start, stderr=False)
    fit = study.run(f"{case}-maximum", search)
    # The extreme case is three times as slow to solve, so its chains stop once they have converged.
    draws = None if case == "extreme" else size.draws
    nonlinear = study.run(
        case, functools.partial(sample, liks["nonlinear"], start=fit, draws=draws)
    )
    print(nonlinear)

    table = nonlinear.to_frame().loc[NAMES]
    columns = {
        "The paper": [f"{mean:.4g}" for mean in PAPER_MEANS[case]],
        "Our posterior": summary(nonlinear),
        "Our maximum": [f"{fit.params[name]:.4g}" for name in NAMES],
        "The linear model's posterior": summary(linear),
        "R-hat": table["r_hat"].map("{:.3f}".format).tolist(),
        "Effective draws": table["ess"].map("{:,.0f}".format).tolist(),
    }
    truth = liks["nonlinear"].model.params | TRUTHS[case] if case in TRUTHS else None
    if truth:
        columns = {"True value": [f"{truth[name]:.4g}" for name in NAMES]} | columns
    study.table(case, pd.DataFrame(columns, [f"`{name}`" for name in NAMES]), "Parameter")
    runs = {"Finite elements": nonlinear, "Linear": linear}
    study.figure(case, densities(runs, truth))
    return runs


def summary(posterior: Any) -> list[str]:
    table = posterior.to_frame().loc[NAMES]
    return list(map(with_error, table["mean"], table["sd"]))


def densities(runs: dict[str, Any], truth: dict[str, float] | None) -> Any:
    """Draw each parameter's posterior density under each run, as in figures 3.1, 3.3 and 3.4."""
    figure, grid = panels(2, 5, height=1.9)
    for axes, name in zip(grid, NAMES, strict=True):
        for label, run in runs.items():
            values = run.draws[name].to_numpy().ravel()
            style = {"histtype": "step", "linewidth": 1.3, "density": True, "label": label}
            axes.hist(values, 40, range=np.quantile(values, [0.001, 0.999]), **style)
        if truth:
            axes.axvline(truth[name], color="black", linestyle="--", label="True value")
        density_axes(axes, name, ticks=3)
    legend(figure, grid[0])
    return figure


def from_far_starts(study: Study, liks: dict[str, Any], near: Any, size: Size) -> None:
    """Estimate the benchmark again from the paper's two far starts, and compare the posteriors."""
    model = liks["nonlinear"].model
    starts = {
        "20% below the truth": {name: 0.8 * model.params[name] for name in NAMES},
        "the priors' means": {name: float(model.priors[name].mean) for name in NAMES},
    }

    def sample(start: dict[str, float], key: int, checkpoint: Any) -> Any:
        # The linear model makes the long journey, since its gradient is exact and cheap.
        rough = pj.maximize(liks["linear"], pj.LBFGS(starts=1), start=start, stderr=False)
        lengths = {"draws": size.far_draws, "warmup": size.warmup, "checkpoint": checkpoint}
        return pj.sample(liks["nonlinear"], pj.RandomWalk(), start=rough, key=key, **lengths)

    runs = {"From the truth": near}
    for key, (name, start) in enumerate(starts.items(), 2):
        runs[f"From {name}"] = study.run(f"far-{key}", functools.partial(sample, start, key))
    tables = {name: run.to_frame().loc[NAMES] for name, run in runs.items()}
    columns = {name: list(map(with_error, t["mean"], t["mcse"])) for name, t in tables.items()}
    pooled = np.concatenate([run.values[:, -size.far_draws :] for run in runs.values()])
    together = pd.Series(r_hat(pooled), near.names)[NAMES]
    columns["R-hat of all 12 chains"] = together.map("{:.3f}".format).tolist()
    study.table("starts", pd.DataFrame(columns, [f"`{name}`" for name in NAMES]), "Parameter")
    study.figure("starts", densities(runs, model.params))
    found = {name: evidence(study, f"start-{n}", runs[name]) for n, name in enumerate(runs) if n}
    cells = {name: [with_error(*one["bridge"])] for name, one in found.items()}
    study.table("starts-evidence", pd.DataFrame(cells, ["Log marginal likelihood"]))


def evidence(study: Study, name: str, posterior: Any) -> dict[str, list[float]]:
    """Return the log marginal likelihood and its standard error, by each method."""

    def compute() -> dict[str, list[float]]:
        found = {method: pj.log_evidence(posterior, method) for method in ("bridge", "harmonic")}
        return {method: [one.value, one.stderr] for method, one in found.items()}

    return study.kept(f"{name}-evidence", compute)


def evidence_row(study: Study, case: str, runs: dict[str, Any]) -> dict[str, str]:
    nonlinear, linear = (evidence(study, f"{case}-{n}", run) for n, run in enumerate(runs.values()))
    (top, top_error), (bottom, bottom_error) = nonlinear["bridge"], linear["bridge"]
    return {
        "Linear model": with_error(bottom, bottom_error),
        "Finite elements": with_error(top, top_error),
        "Log Bayes factor": with_error(top - bottom, np.hypot(top_error, bottom_error)),
        "Finite elements, by the harmonic mean": with_error(*nonlinear["harmonic"]),
    }


@eqx.filter_jit
def one_pass(filter: Any, space: Any, y: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Run a filter on a solved model, and return the log-likelihood and the last log-weights."""
    kernel = filter.kernel(space, y, False)
    result = loop.run(kernel, filter.plan(*kernel.draws), key)
    return result.log_likelihood, result.last.log_weights


def precision(lik: Any, params: dict[str, float], size: Size) -> dict[str, dict[str, Any]]:
    """Measure each filter's s.d. over keys, and the weight that its heaviest particles hold."""
    (space, y), found = lik.problem(params), {}
    for filter in [*map(pj.Bootstrap, size.bootstrap), *map(pj.Guided, size.guided)]:
        prepared = filter.prepare(space, y, lik.model.description)
        passes = [one_pass(prepared, space, y, jax.random.key(run)) for run in range(size.runs)]
        weights = np.sort(softmax(np.nan_to_num(passes[0][1], nan=-np.inf)))[::-1]
        held = np.interp(
            SHARES, np.linspace(0, 1, len(weights) + 1), np.append(0, weights.cumsum())
        )
        sd = np.std([value for value, _ in passes], ddof=1)
        found[f"{type(filter).__name__}({filter.particles:_})"] = {"sd": sd, "held": held}
    return found


def show_precision(study: Study, measured: dict[str, dict[str, Any]]) -> None:
    """Write the paper's tables 3.6 to 3.8, and draw its figures 3.5 to 3.7."""
    figure, grid = panels(1, len(measured), height=3, sharey=True)
    columns = {}
    for axes, (case, filters) in zip(grid, measured.items(), strict=True):
        names = (f"Bootstrap({count:_})" for count in PAPER_PARTICLES)
        paper = {name: f" [{sd:.2f}]" for name, sd in zip(names, PAPER_SD[case], strict=True)}
        cells = {
            f"`{n}`": f"{one['sd']:#.2g}".rstrip(".") + paper.get(n, "")
            for n, one in filters.items()
        }
        columns[TITLES[case]] = cells
        for name in [name for name in filters if "40_000" in name] + list(filters)[-1:]:
            axes.plot(100 * SHARES, 100 * np.array(filters[name]["held"]), label=name)
        axes.set(title=TITLES[case], xlabel="The heaviest particles, % of all")
    grid[0].set_ylabel("Their weight, % of all")
    legend(figure, grid[0])
    study.table("precision", pd.DataFrame(columns), "Filter")
    study.figure("weights", figure)


def main() -> None:
    study = Study("growth-2004", argparse.ArgumentParser(description=__doc__))
    size, solver = (QUICK, pj.Perturbation(1)) if study.quick else (FULL, pj.FiniteElements())
    model = pj.models.growth(solver=solver)
    linear, bayes, measured = pj.models.growth(solver=pj.Perturbation(1)), {}, {}
    for case in ["benchmark"] if study.quick else ["extreme", "us", "benchmark"]:
        if case in TRUTHS:
            data = pj.simulate(model, TRUTHS[case], periods=PERIODS, key=2004, observed=True)
        else:
            data = pj.models.data("growth_us")
        own = pj.models.growth(solver=EXTREME_MESH) if case == "extreme" else model
        liks = {
            "linear": pj.Likelihood(linear, data),
            "nonlinear": pj.Likelihood(own, data, filter=pj.Guided(GUIDED)),
        }
        runs = estimate(study, case, liks, size)
        posterior, bayes[TITLES[case]] = runs["Finite elements"], evidence_row(study, case, runs)
        measure = functools.partial(precision, liks["nonlinear"], posterior.params, size)
        measured[case] = study.kept(f"{case}-precision", measure)
        if case == "benchmark":
            from_far_starts(study, liks, posterior, size)
    study.table("evidence", pd.DataFrame(bayes).T.sort_index(), "Data")
    show_precision(study, dict(sorted(measured.items())))


if __name__ == "__main__":
    main()

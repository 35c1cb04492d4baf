"""Compute the numbers of references.json again from Dynare's decision rules, without pfjax.

    python tests/cases/make_references.py [PARTICLES [RUNS]]

It needs Octave and Dynare, whose `matlab` folder DYNARE_PATH may name. It prints each new value
beside the stored one. Those of order 2 are random, and agree only within their errors.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

HERE = Path(__file__).parent
US_DATA = HERE.parents[1] / "pfjax" / "data" / "us"
# The first-order terms are the same at both orders, so one solution serves every entry of a model.
SOLVE = """
stoch_simul(order=2, irf=0, nomoments, nograph, noprint);
verbatim;
rules = oo_.dr;
rules.names = M_.endo_names(rules.order_var); rules.mean = rules.ys(rules.order_var);
rules.states = M_.nstatic + (0:M_.nspred - 1); rules.shocks = M_.exo_names;
rules.observables = options_.varobs; rules.Q = M_.Sigma_e; rules.R = M_.H;
file = fopen('rules.json', 'w'); fputs(file, jsonencode(rules)); fclose(file);
end;
"""


def solve(model):
    """Dynare's rules, y[t] = mean + ghx x[t-1] + ghu u[t] + second-order terms."""
    with tempfile.TemporaryDirectory() as folder:
        with open(shutil.copy(HERE / model, folder), "a") as file:
            file.write(SOLVE)
        dynare = os.environ.get("DYNARE_PATH", "/usr/lib/dynare/matlab")
        command = ["octave", "--quiet", "--path", dynare, "--eval", f"dynare {model}"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        rules = json.loads((Path(folder) / "rules.json").read_text())
    for name in {"mean", "ghx", "ghu", "ghxx", "ghxu", "ghuu", "ghs2"} & set(rules):
        rules[name] = np.reshape(rules[name], (len(rules["names"]), -1))
    rules["observed"] = [rules["names"].index(name) for name in rules["observables"]]
    rules["shock_sd"] = np.sqrt(np.diag(np.atleast_2d(rules["Q"])))
    errors = np.diag(np.atleast_2d(rules["R"]))
    rules["error_sd"] = np.sqrt(np.broadcast_to(errors, len(rules["observed"])))
    return rules


def one_gaussian_vector(rules, y, init):
    """The log-density of all the data at order 1, and the shocks' means given all the data."""
    dates, count = len(y), len(rules["shock_sd"])
    ghx, ghu, states = rules["ghx"], rules["ghu"] * rules["shock_sd"], rules["states"]
    start = linalg.solve_discrete_lyapunov(ghx[states], ghu[states] @ ghu[states].T)
    prior = linalg.block_diag(start * (init == "stationary"), np.eye(dates * count))
    # Each date's variables are linear in the first state and the standardised shocks.
    sources, rows = np.eye(len(prior)), []
    state, shocks = sources[: len(states)], sources[len(states) :].reshape(dates, count, -1)
    for t in range(dates):
        variables = ghx @ state + ghu @ shocks[t]
        state = variables[states]
        rows.append(variables[rules["observed"]])
    gaps = (y - rules["mean"][rules["observed"], 0]).ravel()
    seen = np.isfinite(gaps)
    design, errors = np.concatenate(rows)[seen], np.tile(rules["error_sd"] ** 2, dates)[seen]
    root = np.linalg.cholesky(design @ prior @ design.T + np.diag(errors))
    standard = linalg.solve_triangular(root, gaps[seen], lower=True)
    smoothed = prior @ design.T @ linalg.cho_solve((root, True), gaps[seen])
    value = stats.norm.logpdf(standard).sum() - np.log(np.diag(root)).sum()
    return value, smoothed[len(states) :].reshape(dates, count) * rules["shock_sd"]


def guided_filter(rules, y, params, particles, generator):
    """One unbiased estimate of the likelihood under the pruned second-order rules, as its log.

    The start is the steady state. The shocks are drawn given y[t], from the part of the rule that
    is linear in them. A series with no measurement error must be linear in the shocks.
    """

    def products(a, b):
        return (a[:, :, None] * b[:, None, :]).reshape(particles, -1)

    def values(prefix, names, defaults):
        return np.array([params.get(prefix + n, x) for n, x in zip(names, defaults, strict=True)])

    states, observed, names = rules["states"], rules["observed"], rules["shocks"]
    error_sd = values("stderr_", rules["observables"], rules["error_sd"])
    rho, vol_sd = (values(prefix, names, [0.0] * len(names)) for prefix in ("vol_rho_", "vol_sd_"))
    cross, noisy = rules["ghxu"][observed].reshape(len(observed), len(states), -1), error_sd > 0
    first, second = np.zeros((2, particles, len(states)))
    h, total = np.zeros((particles, len(names))), 0.0
    for row in y:
        h = rho * h + vol_sd * generator.standard_normal(h.shape)
        sd = rules["shock_sd"] * np.exp(h)
        linear = first @ rules["ghx"].T
        quadratic = products(first, first) @ rules["ghxx"].T + rules["ghs2"].T
        quadratic = second @ rules["ghx"].T + quadratic / 2
        gap = row - (rules["mean"].T + linear + quadratic)[:, observed]
        loading = (rules["ghu"][observed] + np.einsum("isu,ps->piu", cross, first)) * sd[:, None]
        cov = loading @ loading.mT + np.diag(error_sd**2)
        shock, error = (generator.standard_normal(x.shape) for x in (h, gap))
        surprise = gap - np.einsum("piu,pu->pi", loading, shock) - error_sd * error
        solved = np.linalg.solve(cov, np.stack([gap, surprise], axis=-1))
        shock = shock + np.einsum("piu,pi->pu", loading, solved[..., 1])
        log_weights = -(np.linalg.slogdet(2 * np.pi * cov)[1] + (gap * solved[..., 0]).sum(1)) / 2
        # The weights then trade the linear rule's measurement errors for the true ones.
        u = sd * shock
        curvature = products(u, u) @ rules["ghuu"].T / 2
        residual = gap - np.einsum("piu,pu->pi", loading, shock)
        change = residual**2 - (residual - curvature[:, observed]) ** 2
        log_weights += (change[:, noisy] / error_sd[noisy] ** 2).sum(1) / 2
        total += special.logsumexp(log_weights) - np.log(particles)
        second = quadratic + products(first, u) @ rules["ghxu"].T + curvature
        first = linear + u @ rules["ghu"].T
        points = (generator.random() + np.arange(particles)) / particles
        kept = np.searchsorted(np.cumsum(special.softmax(log_weights))[:-1], points)
        first, second, h = first[kept][:, states], second[kept][:, states], h[kept]
    return total


def main(particles=40_000, runs=10):
    entries = json.loads((HERE / "references.json").read_text())
    solutions = {model: solve(model) for model in {entry["model"] for entry in entries}}
    for entry in entries:
        rules, (folder, file) = solutions[entry["model"]], entry["data"].split("/")
        data = pd.read_csv((HERE if folder == "cases" else US_DATA) / file)
        for row, column in entry.get("missing", []):
            data.loc[row, column] = np.nan
        y = data[rules["observables"]].to_numpy()
        print(f"{entry['name']}: stored {entry['loglik']},", end=" ")
        if entry["order"] == 1:
            value, shocks = one_gaussian_vector(rules, y, entry["init"])
            stored = pd.DataFrame(entry["smoothed_shocks_rows_10_to_12"])[rules["shocks"]]
            gap = np.abs(shocks[10:13] - stored.to_numpy()).max()
            print(f"new {value:.6f}; the smoothed shocks differ by {gap:.0e} at most")
            continue
        generator, params = np.random.default_rng(0), entry.get("params", {})
        logs = [guided_filter(rules, y, params, particles, generator) for _ in range(runs)]
        mean, error = special.logsumexp(logs) - np.log(runs), stats.sem(logs)
        print(f"new {mean:.4f} with s.e. {error:.4f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

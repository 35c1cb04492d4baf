"""Compute the paths of global_paths.json again by Chebyshev collocation, without pfjax.

    python tests/cases/make_global_paths.py

The model is growth.mod. For each case it prints the largest relative gap to the stored paths, and
the largest error in the Euler equation along the new ones.
"""

import json
from pathlib import Path

import numpy as np
from numpy.polynomial import chebyshev, hermite_e
from scipy import optimize, special

THETA, RHO, ALPHA, DELTA, BETA = 0.357, 0.95, 0.4, 0.02, 0.9896
BENCHMARK = {"tau": 2.0, "stderr_e": 0.007}
# The numbers of polynomials in log capital and in productivity.
SIZES = 10, 10
NODES, WEIGHTS = hermite_e.hermegauss(9)

CAPITAL_PER_HOUR = (ALPHA / (1 / BETA - 1 + DELTA)) ** (1 / (1 - ALPHA))
WAGE = (1 - ALPHA) * CAPITAL_PER_HOUR**ALPHA
SPENDING = CAPITAL_PER_HOUR**ALPHA - DELTA * CAPITAL_PER_HOUR
STEADY_HOURS = THETA * WAGE / (THETA * WAGE + (1 - THETA) * SPENDING)
STEADY_CAPITAL = CAPITAL_PER_HOUR * STEADY_HOURS


def half_widths(sd):
    """The half-widths of the grid in log capital and in productivity."""
    unconditional = sd / np.sqrt(1 - RHO**2)
    return 6 * unconditional, 4 * unconditional


def decide(coefficients, widths, capital, z):
    """Output, hours, consumption and next capital, where the polynomial gives the hours' logit."""
    first, second = np.broadcast_arrays(np.log(capital / STEADY_CAPITAL), z)
    logit = chebyshev.chebval2d(first / widths[0], second / widths[1], coefficients.reshape(SIZES))
    hours = special.expit(logit)
    y = np.exp(z) * capital**ALPHA * hours ** (1 - ALPHA)
    c = THETA / (1 - THETA) * (1 - ALPHA) * y / hours * (1 - hours)
    return y, hours, c, y - c + (1 - DELTA) * capital


def euler_errors(coefficients, widths, tau, sd, capital, z):
    def marginal_utility(c, hours):
        return (c**THETA * (1 - hours) ** (1 - THETA)) ** (1 - tau) / c

    _, hours, c, saved = decide(coefficients, widths, capital, z)
    y, next_hours, next_c, _ = decide(coefficients, widths, saved, RHO * z + sd * NODES[:, None])
    payoff = marginal_utility(next_c, next_hours) * (1 + ALPHA * y / saved - DELTA)
    return np.log(BETA * WEIGHTS @ payoff / WEIGHTS.sum() / marginal_utility(c, hours))


def solve(widths, tau, sd):
    """Solve the benchmark by Newton's method, and then move to `tau` and `sd` in small steps."""
    coefficients = np.zeros(SIZES)
    # The first guess is log-linear: hours rise with productivity, and fall with capital.
    coefficients[0, :2] = special.logit(STEADY_HOURS), 0.8 * widths[1]
    coefficients[1, 0] = -0.25 * widths[0]
    coefficients = coefficients.ravel()
    first, second = (x.ravel() for x in np.meshgrid(*map(chebyshev.chebpts1, SIZES)))
    grid = STEADY_CAPITAL * np.exp(widths[0] * first), widths[1] * second
    steps = 1 if (tau, sd) == tuple(BENCHMARK.values()) else 12
    for step_tau, step_sd in np.geomspace(list(BENCHMARK.values()), [tau, sd], steps):
        arguments = widths, step_tau, step_sd, *grid
        for _ in range(5):
            jacobian = optimize.approx_fprime(coefficients, euler_errors, 1e-8, *arguments)
            coefficients -= np.linalg.solve(jacobian, euler_errors(coefficients, *arguments))
    return coefficients


def main():
    for case in json.loads(Path(__file__).with_name("global_paths.json").read_text()):
        tau, sd = (BENCHMARK | case["params"]).values()
        widths = half_widths(sd)
        coefficients = solve(widths, tau, sd)
        capital, z, rows, states = STEADY_CAPITAL, 0.0, [], []
        for shock in case["e"]:
            z = RHO * z + shock
            states.append((capital, z))
            y, hours, c, capital = decide(coefficients, widths, capital, z)
            rows.append((y, hours, y - c, capital))
        gap = np.abs(np.transpose(rows) / [case[name] for name in "ylxk"] - 1).max()
        error = np.abs(euler_errors(coefficients, widths, tau, sd, *np.transpose(states))).max()
        print(f"tau {tau:g}, s.d. {sd:g}: largest gap {gap:.0e}, largest Euler error {error:.0e}")


if __name__ == "__main__":
    main()

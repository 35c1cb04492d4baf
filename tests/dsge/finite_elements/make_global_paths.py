"""Solves the growth model by Chebyshev collocation, and checks cases/global_paths.json by it.

Run it as `python make_global_paths.py`, or with `--write` to store its own paths for the same
shocks. It uses NumPy and SciPy alone, and no test runs it. Hours are a polynomial in log capital
and productivity (Judd, 1992), and every other variable follows from them.
"""

import json
import sys
from pathlib import Path

import numpy as np
from numpy.polynomial import chebyshev, hermite_e
from scipy import optimize, special

FILE = Path(__file__).parents[2] / "cases" / "global_paths.json"
THETA, RHO, ALPHA, DELTA, BETA = 0.357, 0.95, 0.4, 0.02, 0.9896
RATIO = (ALPHA / (1 / BETA - 1 + DELTA)) ** (1 / (1 - ALPHA))
WAGE = (1 - ALPHA) * RATIO**ALPHA
HOURS = THETA * WAGE / (THETA * WAGE + (1 - THETA) * (RATIO**ALPHA - DELTA * RATIO))
CAPITAL = RATIO * HOURS
DEGREE = 8
# The half-widths of the domain in log capital and in productivity, in s.d. of the shock.
WIDTHS = 30, 12


def period(coefficients, sd, capital, z):
    """Output, hours, consumption and the next capital."""
    point = np.broadcast_arrays(np.log(capital / CAPITAL) / WIDTHS[0] / sd, z / WIDTHS[1] / sd)
    hours = special.expit(special.logit(HOURS) + chebyshev.chebval2d(*point, coefficients))
    y = np.exp(z) * capital**ALPHA * hours ** (1 - ALPHA)
    c = THETA / (1 - THETA) * (1 - ALPHA) * y / hours * (1 - hours)
    return y, hours, c, y - c + (1 - DELTA) * capital


def euler_errors(flat, tau, sd):
    """The log of the Euler equation's ratio at the Chebyshev nodes."""
    coefficients, nodes = flat.reshape(DEGREE + 1, -1), chebyshev.chebpts1(DEGREE + 1)
    log_capital, z = np.meshgrid(*(width * sd * nodes for width in WIDTHS), indexing="ij")
    shocks, weights = hermite_e.hermegauss(11)

    def log_marginal_utility(c, hours):
        return (1 - tau) * (THETA * np.log(c) + (1 - THETA) * np.log(1 - hours)) - np.log(c)

    _, hours, c, capital = period(coefficients, sd, CAPITAL * np.exp(log_capital), z)
    y, next_hours, next_c, _ = period(
        coefficients, sd, capital, RHO * z + sd * shocks[:, None, None]
    )
    discount = np.exp(log_marginal_utility(next_c, next_hours) - log_marginal_utility(c, hours))
    returns = BETA * discount * (1 + ALPHA * y / capital - DELTA)
    return np.log(np.tensordot(weights / weights.sum(), returns, 1)).ravel()


def solve(tau, sd):
    """Use Newton's method, in stages from the benchmark calibration to this one."""
    flat, last = np.zeros((DEGREE + 1) ** 2), 0.007
    flat[[1, DEGREE + 1]] = 0.9 * WIDTHS[1] * last, -0.25 * WIDTHS[0] * last
    for point in np.geomspace([2, last], [tau, sd], 12):
        flat, last = flat * point[1] / last, point[1]
        for _ in range(5):
            jacobian = optimize.approx_fprime(flat, euler_errors, 1e-9, *point)
            flat = flat - np.linalg.solve(jacobian, euler_errors(flat, *point))
        assert np.abs(euler_errors(flat, *point)).max() < 1e-9, point
    return flat.reshape(DEGREE + 1, -1)


def paths(params, shocks):
    sd = params.get("stderr_e", 0.007)
    coefficients, capital, z, rows = solve(params.get("tau", 2), sd), CAPITAL, 0.0, []
    for shock in shocks:
        z = RHO * z + shock
        y, hours, c, capital = period(coefficients, sd, capital, z)
        rows.append([y, hours, y - c, capital])
    return dict(zip("ylxk", np.round(rows, 8).T.tolist(), strict=True))


if __name__ == "__main__":
    cases = json.loads(FILE.read_text())
    for case in cases:
        found = paths(case["params"], case["e"])
        gap = np.abs([np.divide(found[name], case[name]) - 1 for name in "ylk"]).max()
        print(f"{case['params']}: the stored paths differ by a share of at most {gap:.1e}")
        case.update(found)
    if "--write" in sys.argv:
        FILE.write_text(json.dumps(cases) + "\n")

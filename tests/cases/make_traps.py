"""Compute the answers in traps/traps.json again, by quadrature, and print them beside it."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

HERE = Path(__file__).parent / "traps"


def series(name):
    return pd.read_csv(HERE / f"{name}.csv")["y"].to_numpy()


def hidden_ar(name, rho, sd, slope, bend, error):
    """x is an AR(1), and y = slope x + bend x^2 + error v."""
    x, step = np.linspace(-15, 15, 4001, retstep=True)
    transition = step * stats.norm.pdf(x[:, None], rho * x, sd)
    mass, total = step * stats.norm.pdf(x, 0, sd / np.sqrt(1 - rho**2)), 0.0
    for y in series(name):
        joint = mass * stats.norm.pdf(y, slope * x + bend * x**2, error)
        total, mass = total + np.log(joint.sum()), transition @ joint / joint.sum()
    return total


def second_root(rho, sd):
    """Each y has two values of x, so the sum over paths is a product of 2 by 2 matrices."""
    slopes = np.sqrt(1 + 0.8 * series("second_root"))
    roots = (np.outer(slopes, [-1, 1]) - 1) / 0.4
    mass = stats.norm.pdf(roots[0], 0, sd / np.sqrt(1 - rho**2))
    for before, after in itertools.pairwise(roots):
        mass = stats.norm.pdf(after[:, None], rho * before, sd) @ mass
    return np.log(mass.sum() + 1e-300) - np.log(slopes).sum()


def moving_average(name):
    y = series(name)

    def log_likelihood(theta, sd):
        bands = sd**2 * np.array([[1 + theta**2], [theta]]) * np.ones(len(y))
        root = linalg.cholesky_banded(bands, lower=True)
        misfit = y @ linalg.cho_solve_banded((root, True), y)
        return -np.log(root[0]).sum() - (misfit + len(y) * np.log(2 * np.pi)) / 2

    return log_likelihood


def posterior(log_likelihood, prior, span, sd_mean, sd_sd):
    """Return the log evidence and the means of a parameter and of an s.d. with a gamma prior."""
    (first, step), (sds, sd_step) = (np.linspace(*s, 161, retstep=True) for s in (span, (0.2, 2.2)))
    logs = np.array([[log_likelihood(a, sd) for sd in sds] for a in first])
    logs += prior.logpdf(first)[:, None]
    logs += stats.gamma.logpdf(sds, (sd_mean / sd_sd) ** 2, scale=sd_sd**2 / sd_mean)
    shares = special.softmax(logs)
    return (
        special.logsumexp(logs) + np.log(step * sd_step),
        first @ shares.sum(1),
        sds @ shares.sum(0),
    )


def beta(mean, sd):
    size = mean * (1 - mean) / sd**2 - 1
    return stats.beta(mean * size, (1 - mean) * size)


if __name__ == "__main__":
    signs = series("two_signs")
    ours = {
        "harmless": hidden_ar("harmless", 0.5, 0.4, 1, 0.1, 0.3),
        "mirror_path": hidden_ar("mirror_path", 0.999, 0.3, 1, 0.2, 0.1),
        "crossing": hidden_ar("crossing", 0.9, 0.5, 0.5, 1, 0.1),
        "outlier": hidden_ar("outlier", 0.7, 1, 1, 0, 0.5),
        "second_root": (
            second_root(0.8, 1.2),
            *posterior(second_root, beta(0.7, 0.15), (0.003, 0.997), 1, 0.4),
        ),
        "one_mode": posterior(moving_average("one_mode"), beta(0.5, 0.2), (0.003, 0.997), 1, 0.4),
        "minor_mode": posterior(moving_average("minor_mode"), stats.norm(2, 1), (0, 6), 0.6, 0.3),
        "two_signs": posterior(
            lambda mu, sd: stats.norm.logpdf(signs, mu**2, sd).sum(),
            stats.norm(0.25),
            (-2, 2),
            1,
            0.4,
        ),
    }
    for case in json.loads((HERE / "traps.json").read_text()):
        print(case["name"], case["exact"], np.round(ours[case["model"].removesuffix(".mod")], 4))

"""Compute the numbers of ucsv_reference.json again, without pfjax.

    python tests/cases/make_ucsv_reference.py [PARTICLES [RUNS]]

It prints each new value beside the stored one. They are random, and agree only within their errors.
The file's `model` entry defines the likelihood.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy import special, stats
from statsmodels.datasets import macrodata


def bootstrap_filter(y, p, particles, generator):
    """One unbiased estimate of p(y[2..T] | y[1]), as its log.

    Each particle has the two log-variances, and a Kalman filter of the trend given their path.
    """
    root = np.linalg.cholesky([[1, p["rho"]], [p["rho"], 1]]) * [[p["sigma_y"]], [p["sigma_pi"]]]
    h = np.tile([[p["h_y0"]], [p["h_pi0"]]], particles)
    mean, variance, total = np.full(particles, y[0]), np.exp(h[0]), 0.0
    for value in y[1:]:
        variance = variance + np.exp(h[1])
        h = h + root @ generator.standard_normal(h.shape)
        error, spread = value - mean, variance + np.exp(h[0])
        log_weights = -(np.log(2 * np.pi * spread) + error**2 / spread) / 2
        total += special.logsumexp(log_weights) - np.log(particles)
        mean, variance = mean + variance / spread * error, variance * np.exp(h[0]) / spread
        points = (generator.random() + np.arange(particles)) / particles
        kept = np.searchsorted(np.cumsum(special.softmax(log_weights))[:-1], points)
        h, mean, variance = h[:, kept], mean[kept], variance[kept]
    return total


def main(particles=250_000, runs=36):
    stored = json.loads(Path(__file__).with_name("ucsv_reference.json").read_text())
    y = macrodata.load_pandas().data["infl"].to_numpy()[1:]
    np.testing.assert_array_equal(y, stored["data"])
    generator = np.random.default_rng(0)
    for point in stored["points"]:
        logs = [bootstrap_filter(y, point["params"], particles, generator) for _ in range(runs)]
        mean, error = special.logsumexp(logs) - np.log(runs), stats.sem(logs)
        print(f"stored {point['loglik']}, new {mean:.3f} with s.e. {error:.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Compare the importance sampler with particle filters, as in table 2 of Li and Koopman (2018).

    python -m studies.ucsv_filters [--quick] [--series N]

The script simulates series of 300 dates and estimates the model on each. At those estimates it runs
every filter under 20 keys, and prints the variance of its log-likelihood and its time.
"""

import argparse
import time

import numpy as np
import pandas as pd

import pfjax as pj
from studies.ucsv_monte_carlo import model, simulated

# Each filter comes with the paper's variance and relative time. The paper's particle filters
# integrate the trend out, as RaoBlackwellised does, but our Auxiliary and Tempered simulate it.
FILTERS = {
    "NAIS(50)": (pj.NAIS(50), None, None),
    "NAIS(200)": (pj.NAIS(200), None, None),
    "the paper's density, 50": (pj.NAIS(50, density="paper", antithetic=False), 14.86, 1.00),
    "the paper's density, 200": (pj.NAIS(200, density="paper", antithetic=False), 14.84, 1.10),
    "RaoBlackwellised(200)": (pj.RaoBlackwellised(200), None, None),
    "bootstrap, 1,000": (pj.RaoBlackwellised(1000, guided=False), 73.94, 6.23),
    "bootstrap, 5,000": (pj.RaoBlackwellised(5000, guided=False), 52.2, 14.76),
    "Auxiliary(1000)": (pj.Auxiliary(1000), 48.07, 26.52),
    "Auxiliary(5000)": (pj.Auxiliary(5000), 29.49, 47.58),
    "Tempered(1000)": (pj.Tempered(1000), 44.65, 13.30),
    "Tempered(5000)": (pj.Tempered(5000), 18.76, 34.47),
}
QUICK = ("NAIS(200)", "the paper's density, 200", "bootstrap, 1,000", "Auxiliary(1000)")


def measure(liks: list[pj.Likelihood], points: list[dict], keys: int) -> dict[str, float]:
    """Average the log-likelihood, its variance over keys and its CPU time over the series."""
    # The first call compiles, so it is not timed.
    liks[0](points[0], 0).block_until_ready()
    start = time.process_time()
    pairs = zip(liks, points, strict=True)
    values = np.array([[lik(point, key) for key in range(keys)] for lik, point in pairs])
    milliseconds = 1e3 * (time.process_time() - start) / values.size
    return {
        "mean": values.mean(),
        "variance": values.var(axis=1, ddof=1).mean(),
        "ms": milliseconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one series at the true values")
    parser.add_argument("--series", type=int, default=50, help="the number of simulated series")
    flags = parser.parse_args()
    quick = flags.quick
    uc = model(diffuse=False)
    datasets = simulated(uc, 300, 1 if quick else flags.series)
    lik = pj.Likelihood(uc, datasets[0])
    points = [uc.params]
    if not quick:
        fits = pj.maximize_many(lik, datasets, key=0, stderr=False)
        points = [fit.params if fit else uc.params for fit in fits]
    rows = {}
    for name in QUICK if quick else FILTERS:
        filter, variance, relative = FILTERS[name]
        chosen = lik.with_filter(filter)
        ours = measure([chosen.with_data(data) for data in datasets], points, 20)
        rows[name] = ours | {"paper's variance": variance, "paper's relative time": relative}
    print(pd.DataFrame(rows, dtype=float).T.round(4).to_string(na_rep=""))


if __name__ == "__main__":
    main()

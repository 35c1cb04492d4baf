"""Compare the importance sampler with particle filters, as in table 2 of Li and Koopman (2018).

Run it as `python -m studies.ucsv_filters`. It takes the simulated series of 300 dates of
`ucsv_monte_carlo`, and runs every filter at their estimates. See docs/inflation-2018.md.
"""

import argparse
import functools
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import pfjax as pj
from studies.common import Study, panels
from studies.ucsv_monte_carlo import BLOCK, TRUTH, UC, model, replications, simulated

# Each filter comes with the paper's variance and relative time. The paper's particle filters
# integrate the trend out, as RaoBlackwellised does, but our Auxiliary and Tempered simulate it.
FILTERS = {
    "`NAIS(50)`": (pj.NAIS(50), None, None),
    "`NAIS(200)`": (pj.NAIS(200), None, None),
    "The paper's density, 50": (pj.NAIS(50, density="paper", antithetic=False), 14.86, 1.00),
    "The paper's density, 200": (pj.NAIS(200, density="paper", antithetic=False), 14.84, 1.10),
    "`RaoBlackwellised(200)`": (pj.RaoBlackwellised(200), None, None),
    "Bootstrap, 1,000": (pj.RaoBlackwellised(1000, guided=False), 73.94, 6.23),
    "Bootstrap, 5,000": (pj.RaoBlackwellised(5000, guided=False), 52.2, 14.76),
    "`Auxiliary(1000)`": (pj.Auxiliary(1000), 48.07, 26.52),
    "`Auxiliary(5000)`": (pj.Auxiliary(5000), 29.49, 47.58),
    "`Tempered(1000)`": (pj.Tempered(1000), 44.65, 13.30),
    "`Tempered(5000)`": (pj.Tempered(5000), 18.76, 34.47),
}
# Each series' exact log-likelihood is taken from this filter, whose variance is about 0.002.
REFERENCE = pj.RaoBlackwellised(2000)
# For a given time, many series under few keys measure the mean variance best.
KEYS = 3
PROPER = model(diffuse=False)


def measure(
    filter: Any, numbers: range, points: list[dict[str, float]], keys: int
) -> dict[str, Any]:
    """Return the log-likelihood of each series under each key, and the CPU time of one."""
    datasets = simulated(UC, 300, numbers)
    # The trend wanders during the burn-in, so each series is moved to start at the prior's mean.
    lik = pj.Likelihood(PROPER, datasets[0], filter=filter)
    liks = [lik.with_data(data - data.iloc[0]) for data in datasets]
    # The first call compiles, so it is not timed.
    liks[0](points[0], 0).block_until_ready()
    start, rows = time.process_time(), zip(numbers, liks, points, strict=True)
    values = [[float(one(x, KEYS * n + key)) for key in range(keys)] for n, one, x in rows]
    return {"values": values, "ms": 1e3 * (time.process_time() - start) / np.size(values)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000, help="the number of simulated series")
    study = Study("inflation-2018", parser)
    warnings.simplefilter("ignore", pj.PfjaxWarning)
    if study.quick:
        points, size, filters = [TRUTH] * 2, 2, {"Bootstrap, 1,000": FILTERS["Bootstrap, 1,000"]}
    else:
        estimates = replications(study, 300, study.flags.series)[list(TRUTH)]
        points, size, filters = estimates.to_dict("records"), BLOCK, FILTERS

    def measured(label: object, filter: Any, keys: int) -> tuple[np.ndarray, float]:
        blocks = []
        for first in range(0, len(points), size):
            own = range(first, first + size), points[first : first + size]
            compute = functools.partial(measure, filter, *own, keys)
            blocks.append(study.kept(f"table2-{label}-{first}", compute))
        return np.vstack([one["values"] for one in blocks]), np.median(
            [one["ms"] for one in blocks]
        )

    reference = filters["Bootstrap, 1,000"][0] if study.quick else REFERENCE
    exact, rows, errors = measured("reference", reference, 1)[0], {}, {}
    for position, (name, (filter, variance, relative)) in enumerate(filters.items()):
        values, milliseconds = measured(position, filter, KEYS)
        variances, errors[name] = pd.Series(values.var(axis=1, ddof=1)), (values - exact).ravel()
        rows[name] = {
            "Mean error": f"{errors[name].mean():.2f}",
            "Variance": f"{variances.mean():.2g} ± {variances.sem():.1g}",
            "The paper's variance": variance or "",
            "Time, ms": f"{milliseconds:.0f}",
            "The paper's relative time": relative or "",
        }
    study.table("table-2", pd.DataFrame(rows).T, f"Filter, on {len(points):,} series")

    figure, (axes,) = panels(1, 1, height=3.6)
    labels = [name.replace("`", "") for name in errors]
    low, first, median, third, high = np.transpose(
        [np.quantile(one, [0.05, 0.25, 0.5, 0.75, 0.95]) for one in errors.values()]
    )
    axes.hlines(labels, low, high, linewidth=1)
    axes.hlines(labels, first, third, linewidth=6)
    axes.plot(median, labels, "k|", markersize=10)
    axes.axvline(0, color="0.6", linewidth=0.8)
    axes.invert_yaxis()
    axes.set_xlabel("Error of the log-likelihood: median, quartiles, and 5% to 95%")
    study.figure("errors", figure)


if __name__ == "__main__":
    main()

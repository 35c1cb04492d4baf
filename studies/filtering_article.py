"""Show particle filters approaching the Kalman filter, as the article on both filters says they do.

Run it as `python -m studies.filtering_article`. docs/filtering-article.md shows the results.
"""

import argparse
import functools
from typing import Any

import numpy as np
import pandas as pd

import pfjax as pj
from studies.common import Study, legend, panels, years

FILTERS = {"Bootstrap": pj.Bootstrap, "Guided": functools.partial(pj.Guided, look_ahead=False)}


def local_level() -> Any:
    """A random walk plus noise, near its maximum likelihood on US inflation through 2019."""
    matrices = {"transition": 1.0, "design": 1.0, "initial_state": [2.0], "initial_state_cov": 4.0}
    model = pj.LinearModel(
        lambda p: matrices | {"state_cov": p["sd_trend"] ** 2, "obs_cov": p["sd_noise"] ** 2},
        {"sd_trend": 0.8, "sd_noise": 0.9},
        observables=["pce"],
        states=["trend"],
        init="given",
    )
    return pj.Likelihood(model, pj.models.data("ucsv").loc[:"2019Q4"])


def errors(exact: Any, filter: Any, keys: int) -> dict[str, Any]:
    """Return the log-likelihood's error under each key, and the filtered trend's under one."""
    lik = exact.with_filter(filter)
    values = pj.evaluate_many(lik, key=range(keys)) - float(exact())
    trend = pj.filter(lik, key=0).filtered["trend"] - pj.filter(exact).filtered["trend"]
    return {"log_likelihood": values, "trend": trend}


def main() -> None:
    study = Study("filtering-article", argparse.ArgumentParser(description=__doc__))
    counts, keys = ([100], 8) if study.quick else ([100, 1000, 10_000, 100_000], 50)
    exact, columns = local_level(), {}
    figure, (left, right) = panels(1, 2, height=3.2)
    for position, (name, kind) in enumerate(FILTERS.items()):
        compute = [functools.partial(errors, exact, kind(count), keys) for count in counts]
        found = [study.kept(f"{name}-{n}", one) for n, one in zip(counts, compute, strict=True)]
        values = np.array([one["log_likelihood"] for one in found])
        trends = np.array([one["trend"] for one in found])
        columns[f"`{name}`: mean error"] = [f"{x:.3f}" for x in values.mean(axis=1)]
        columns[f"`{name}`: s.d."] = [f"{x:.3f}" for x in values.std(axis=1, ddof=1)]
        style = {"marker": "o", "color": f"C{position}", "label": name}
        left.loglog(counts, np.sqrt(np.mean(values**2, axis=1)), **style)
        right.loglog(counts, np.sqrt(np.mean(trends**2, axis=1)), **style)
    for axes, title in (left, "The log-likelihood"), (right, "The filtered trend, % a year"):
        line = axes.lines[-1].get_ydata()[0] * np.sqrt(counts[0] / np.array(counts))
        axes.loglog(counts, line / 2, ":", color="0.4", label="The slope of one over root N")
        axes.set(title=title, xlabel="Particles, N", ylabel="Root mean squared error")
    legend(figure, left)
    study.figure("convergence", figure)
    study.table("errors", pd.DataFrame(columns, [f"{count:,}" for count in counts]), "Particles")

    figure, (axes,) = panels(1, 1, height=3)
    dates, smoothed = years(exact.data.index), pj.smooth(exact)
    mean, margin = smoothed.mean["trend"], 1.645 * smoothed.sd["trend"]
    axes.plot(dates, exact.data["pce"], ".", color="0.5", markersize=4, label="PCE inflation")
    axes.plot(dates, pj.filter(exact).filtered["trend"], "C1", linewidth=1, label="Filtered trend")
    axes.plot(dates, mean, "C0", linewidth=1, label="Smoothed trend")
    axes.fill_between(dates, mean - margin, mean + margin, alpha=0.25, label="Its 90% band")
    axes.set_ylabel("% a year")
    legend(figure, axes)
    study.figure("trend", figure)


if __name__ == "__main__":
    main()

"""Error against time for every filter, as a picture.

Run it as `python -m benchmarks.frontier`. It draws docs/figures/frontier.png.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import timing
from benchmarks.filters import seeded

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "frontier.png"
# Their points lie close to another filter's.
LABELLED_BELOW = "Bootstrap", "Auxiliary", "ImportanceSampler"


def panels() -> dict[str, tuple[Any, Any, dict[str, list]]]:
    """For each panel its model, its data, and the filters of each line."""
    import pfjax as pj

    def sized(kind: type, *counts: int, **settings: Any) -> list:
        return [kind(count, **settings) for count in counts]

    growth = {
        "Bootstrap": sized(pj.Bootstrap, 10_000, 40_000),
        "Auxiliary": sized(pj.Auxiliary, 10_000, 40_000),
        "Tempered": sized(pj.Tempered, 500, 2000),
        "Guided, no look-ahead": sized(pj.Guided, 100, 1000, look_ahead=False),
        "Guided": sized(pj.Guided, 100, 1000),
        "ImportanceSampler": sized(pj.ImportanceSampler, 100, 1000),
    }
    volatile = {
        "Bootstrap": sized(pj.Bootstrap, 10_000, 40_000),
        "Guided": sized(pj.Guided, 64, 500),
        "ImportanceSampler": sized(pj.ImportanceSampler, 64, 500),
        "RaoBlackwellised": sized(pj.RaoBlackwellised, 64, 500),
        "NAIS": sized(pj.NAIS, 64, 500),
    }
    linear = pj.models.istc_sv(solver=pj.Perturbation(order=1))
    return {
        "Growth model, order 2": (pj.models.growth(), pj.models.data("growth"), growth),
        "istc_sv, order 1, with volatility": (linear, pj.models.data("istc_sv"), volatile),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one filter a panel, and no picture")
    quick = parser.parse_args().quick
    timing.use_cores(1)
    from matplotlib.figure import Figure

    import pfjax as pj

    figure, colours = Figure(figsize=(10, 4.4), layout="constrained"), {}
    lines = {}
    for axes, (title, (model, data, filters)) in zip(
        figure.subplots(1, 2), panels().items(), strict=True
    ):
        for name, sizes in list(filters.items())[: 1 if quick else None]:
            points = []
            for one in sizes:
                run = seeded(pj.Likelihood(model, data, filter=one))
                seconds = timing.race({name: functools.partial(run, 0)}, rounds=3)[name].median
                points.append((1e3 * seconds, np.std([run(seed) for seed in range(24)], ddof=1)))
                count = getattr(one, "particles", None) or one.draws
                print(
                    f"  {title}, {name}, {count}: {points[-1][0]:.3g} ms, s.d. {points[-1][1]:.2g}"
                )
                place = (-14, -11) if name in LABELLED_BELOW else (4, 3)
                axes.annotate(f"{count:,}", points[-1], place, textcoords="offset points", size=7)
            colour = colours.setdefault(name, f"C{len(colours)}")
            (lines[name],) = axes.loglog(*zip(*points, strict=True), "o-", color=colour)
        axes.set(
            title=title, xlabel="milliseconds on one core", ylabel="s.d. of the log-likelihood"
        )
        axes.margins(0.1)
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=4, frameon=False)
    if not quick:
        figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()

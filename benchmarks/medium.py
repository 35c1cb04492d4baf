"""The order-2 likelihood of the medium model on US data, beside statsmodels' Kalman filter.

Run it as `python -m benchmarks.medium [--quick]`. statsmodels filters the same model at order 1.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np

from benchmarks import timing
from benchmarks.kalman import statsmodels_filter

CASES = Path(__file__).parents[1] / "tests" / "cases" / "medium.json"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few keys, and no guided filter")
    quick = parser.parse_args().quick
    timing.use_cores(1)
    import jax

    import pfjax as pj

    warnings.simplefilter("ignore", pj.PfjaxWarning)
    cases, data = {c["name"]: c for c in json.loads(CASES.read_text())}, pj.models.data("medium_sv")
    linear = pj.models.medium_sv(solver=pj.Perturbation(order=1), shocks=None)
    space = jax.device_get(linear.solved(cases["to 2022"]["params"]))
    peer = statsmodels_filter(space, data.to_numpy(), chandrasekhar=False)
    for name, options in ("to 2022", {"shocks": None}), ("volatility", {}):
        point, lik = cases[name]["params"], pj.Likelihood(pj.models.medium_sv(**options), data)
        for one in [lik] if quick else [lik, lik.with_filter(pj.Guided(500))]:
            times = timing.race({"ours": lambda f=one, p=point: f(p, 0), "peer": peer}, rounds=5)
            timing.show(times)
            keys = 4 if quick or one is not lik else 40
            values = np.array([one(point, key) for key in range(keys)])
            work = f"{name}, {one.filter!r}"
            ratio = timing.ratio(times["ours"], times["peer"])
            timing.report(f"{work}: time over statsmodels' filter", ratio, "at most 100")
            errors = f"{values.mean() - cases[name]['loglik']:.2f}; {values.std(ddof=1):.2f}"
            timing.report(f"{work}: mean error and s.d. over {keys} keys", errors, "s.d. 0.3")


if __name__ == "__main__":
    main()

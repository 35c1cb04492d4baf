"""Check by simulation that the standard errors hold in a model with over six log-variances.

Run it as `python -m studies.ucsv_coverage`. docs/inflation-2018.md shows the results.
"""

import argparse
import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd

import pfjax as pj
from studies.common import Study

SECTORS = ["pce_durables", "pce_nondurables", "pce_services"]
KINDS = {
    "sigma_y_": "`sigma_y` of each sector",
    "sigma_pi_": "`sigma_pi` of each sector",
    "h_": "The starting log-variances",
    "": "All parameters",
}


def replicate(model: Any, seed: int, dates: int, free: list[str] | None) -> dict[str, Any]:
    """Return each estimate's error, its standard error, and whether the search converged."""
    data = pj.simulate(model, periods=dates, key=seed, observed=True)
    lik = pj.Likelihood(model, data, filter=pj.RaoBlackwellised(300))
    fit = pj.maximize(lik, key=seed, free=free)
    errors = {name: fit.params[name] - model.params[name] for name in fit.free}
    return {"error": errors, "stderr": fit.stderr, "converged": fit.converged}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    study = Study("inflation-2018", parser)
    warnings.simplefilter("ignore", pj.PfjaxWarning)
    model = pj.models.ucsv("MUC-SEC", data=pj.models.data("us_inflation")[SECTORS], check=False)
    design = (30, ["sigma_y_pce_durables"]) if study.quick else (200, None)
    fits = [
        study.kept(f"coverage-{seed}", functools.partial(replicate, model, seed, *design))
        for seed in range(1 if study.quick else study.flags.replications)
    ]
    errors, stderrs = (pd.DataFrame([fit[part] for fit in fits]) for part in ("error", "stderr"))
    rows = {}
    for prefix, title in KINDS.items():
        names = [name for name in errors if name.startswith(prefix)]
        ratios = (errors[names] / stderrs[names]).to_numpy(float).ravel()
        if len(known := ratios[np.isfinite(ratios)]):
            covered = np.abs(known) < 1.645
            rows[title] = {
                "With a standard error": f"{len(known)} of {len(ratios)}",
                "Share of 90% intervals that cover": f"{covered.mean():.2f}",
                "Its Monte Carlo error": f"{np.sqrt(0.9 * 0.1 / len(known)):.2f}",
                "Mean error, in standard errors": f"{known.mean():z.2f}",
            }
    converged = f"{sum(fit['converged'] for fit in fits)} of {len(fits)} searches converged"
    study.table("coverage", pd.DataFrame(rows).T, converged)


if __name__ == "__main__":
    main()

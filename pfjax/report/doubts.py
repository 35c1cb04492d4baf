"""The reasons not to trust an estimate, as sentences."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pfjax.inference.mcmc.posterior import Posterior
from pfjax.inference.optimize.maximum import Maximum

_NOISY = 1.5
# A posterior is against a bound if its outer 5% lie within this many s.d. of it. A normal law cut
# at its mode has 0.10, a flat one 0.17, and one cut 2 s.d. from its mode 0.53.
_NEAR_BOUND = 0.25
# A posterior repeats its prior if each end of its 90% interval is within this share of the prior's.
_LIKE_PRIOR = 0.1
_OFTEN_UNSOLVED = 0.1


class Doubts(NamedTuple):
    # The estimates should not be used while there are any of these.
    failures: list[str]
    cautions: list[str]


def of_maximum(fit: Maximum, warnings: Iterable[str]) -> Doubts:
    failures = [note for note in fit.notes if note.startswith("Not converged")]
    cautions = [text for text in dict.fromkeys([*fit.notes, *warnings]) if text not in failures]
    return Doubts(failures or ([] if fit.converged else ["Not converged."]), cautions)


def of_posterior(posterior: Posterior, table: pd.DataFrame, warnings: Iterable[str]) -> Doubts:
    """`table` is the posterior's own, with the columns "prior 5%" and "prior 95%"."""
    cautions = []
    if not posterior.exact:
        cautions.append(" ".join(["The sampler's target is approximate.", *posterior.notes]))
    if posterior.converged and posterior.log_likelihood_sd > _NOISY:
        cautions.append(
            f"The log-likelihood's s.d. over keys is {posterior.log_likelihood_sd:.1f}, so a chain "
            "may stick. Use enough particles to bring it near 1."
        )
    if (share := float(posterior.stats["unsolved"].mean())) > _OFTEN_UNSOLVED:
        cautions.append(
            f"{share:.0%} of the proposals had no solution or no likelihood: the posterior lies "
            "against the edge of the region that has one."
        )
    cautions += _bounds(posterior, table)
    gaps = np.abs(table[["5%", "95%"]].to_numpy() - table[["prior 5%", "prior 95%"]].to_numpy())
    widths = table["prior 95%"] - table["prior 5%"]
    if len(same := table.index[gaps.max(axis=1) < _LIKE_PRIOR * widths]):
        cautions.append(
            f"The data say little about {', '.join(same)}: the posterior is close to the prior."
        )
    return Doubts(list(posterior.problems), [*cautions, *dict.fromkeys(warnings)])


def _bounds(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    near = [
        f"{name} ({limit:.6g})"
        for name, row in table.iterrows()
        for limit, end in zip(posterior.record["limits"][name], ("5%", "95%"), strict=True)
        if limit is not None and abs(row[end] - limit) < _NEAR_BOUND * row["sd"]
    ]
    text = (
        f"The posterior reaches a bound, which therefore shapes the estimate of {', '.join(near)}."
    )
    return [text] if near else []

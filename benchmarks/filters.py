"""The particle filters on one core: beside their peers, and as their work grows.

Run it as `python -m benchmarks.filters`. Each of our timings includes the solution of the model.
"""

import argparse
import functools
from collections.abc import Callable, Mapping
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks import timing

Seeded = Callable[[int], Any]
DOUBLE = "Bootstrap with double-precision draws"


def seeded(lik: Any) -> Seeded:
    import jax

    key = functools.cache(jax.random.key)
    return lambda seed: lik(key=key(seed))


def compete(
    contenders: Mapping[str, Seeded], runs: int, rounds: int
) -> tuple[dict[str, timing.Timing], dict[str, float]]:
    """Their timings and variances, after checking that they estimate the same number."""
    times = timing.race(
        {n: functools.partial(run, 0) for n, run in contenders.items()}, rounds=rounds
    )
    timing.show(times)
    values = {n: np.array([float(run(s)) for s in range(runs)]) for n, run in contenders.items()}
    variances = {name: draws.var(ddof=1) for name, draws in values.items()}
    # A log-likelihood is low by half its variance.
    levels = {name: draws.mean() + variances[name] / 2 for name, draws in values.items()}
    best = min(variances, key=variances.get)
    for name, variance in variances.items():
        print(f"  {name}: log-likelihood {levels[name]:.3f}, s.d. {np.sqrt(variance):.3g}")
        stderr = np.sqrt((variance + variance**2 / 2 + variances[best]) / runs)
        if abs(levels[name] - levels[best]) > 4 * stderr:
            raise SystemExit(f"{name} and {best} disagree.")
    return times, variances


def with_double_draws(lik: Any) -> Any:
    """The same filter, but with the peers' draws: `jax.random.normal` in double precision."""
    import jax

    import pfjax as pj
    from pfjax.filters.particles import draws

    class Double(pj.Bootstrap):
        """A class of its own is traced again."""

    def date_draws(token: tuple, shapes: draws.Shapes) -> draws.DateDraws:
        key = jax.random.fold_in(jax.random.key(token[0].astype(int)), token[1])
        moves = jax.lax.cond(
            token[1] >= 0,
            lambda: jax.random.normal(key, shapes.moves),
            lambda: np.zeros(shapes.moves),
        )
        return usual(token, shapes)._replace(moves=moves)

    usual, other = draws.date_draws, lik.with_filter(Double(lik.filter.particles))
    with mock.patch("pfjax.filters.particles.loop.date_draws", date_draws):
        seeded(other)(0)
    return other


def growth(runs: int, rounds: int) -> None:
    import pfjax as pj
    from benchmarks import peers

    model, data = pj.models.growth(), pj.models.data("growth")
    bootstrap = pj.Likelihood(model, data, filter=pj.Bootstrap(40_000))
    others = peers.installed(peers.quadratic(model.solved(None)), bootstrap.data.to_numpy(), 40_000)
    ours = {"Bootstrap": bootstrap, "Guided": bootstrap.with_filter(pj.Guided(100))}
    ours[DOUBLE] = with_double_draws(bootstrap)
    times, variances = compete({n: seeded(lik) for n, lik in ours.items()} | others, runs, rounds)
    for name in others:
        speed = timing.ratio(times[name], times[DOUBLE])
        timing.report(f"growth, 40,000 particles: {name} over {DOUBLE}", speed, "")
        speed = timing.ratio(times[name], times["Bootstrap"])
        timing.report(f"growth, 40,000 particles: {name} over Bootstrap", speed, "at least 8")
        gain = timing.ratio(
            times[name], times["Guided"], times=variances[name] / variances["Guided"]
        )
        timing.report(f"growth, variance times time: {name} over Guided(100)", gain, "50,000")


def istc(runs: int, rounds: int) -> None:
    import pfjax as pj

    guided = pj.Likelihood(pj.models.istc_sv(), pj.models.data("istc_sv"), filter=pj.Guided(500))
    ours = {"Guided": guided, "Bootstrap": guided.with_filter(pj.Bootstrap(80_000))}
    times, variances = compete({name: seeded(lik) for name, lik in ours.items()}, runs, rounds)
    gain = variances["Bootstrap"] / variances["Guided"]
    timing.report(
        "istc_sv, variance times time: Bootstrap(80_000) over Guided(500)",
        timing.ratio(times["Bootstrap"], times["Guided"], times=gain),
        "at least 100",
    )
    gradient(guided, "istc_sv, Guided(500)", rounds)


def gradient(lik: Any, name: str, rounds: int) -> None:
    import jax

    point, key = {n: np.float64(lik.model.params[n]) for n in lik.model.priors}, jax.random.key(0)
    both = jax.jit(jax.value_and_grad(lik))
    calls = {"value": lambda: lik(point, key), "gradient": lambda: both(point, key)}
    times = timing.race(calls, rounds=rounds)
    timing.show(times)
    cost = timing.ratio(times["gradient"], times["value"])
    timing.report(f"{name}: gradient over value", cost, "at most 5")


def growing(rounds: int) -> None:
    import jax

    import pfjax as pj

    model, data = pj.models.growth(), pj.models.data("growth")
    long = pd.concat([data] * 10, ignore_index=True)
    for kind, count in (pj.Bootstrap, 4000), (pj.Guided, 200):
        name = f"growth, {kind.__name__}({count})"
        liks = {
            "base": pj.Likelihood(model, data, filter=kind(count)),
            "particles": pj.Likelihood(model, data, filter=kind(10 * count)),
            "dates": pj.Likelihood(model, long, filter=kind(count)),
        }
        calls = {size: functools.partial(seeded(lik), 0) for size, lik in liks.items()}
        times = timing.race(calls, rounds=rounds)
        timing.show(times)
        for size in "particles", "dates":
            cost = timing.ratio(times[size], times["base"])
            timing.report(f"{name}: ten times the {size}", cost, "at most 12")
        if kind is pj.Bootstrap:
            gradient(liks["particles"], f"growth, Bootstrap({10 * count})", rounds)

    model, data = pj.models.istc_sv(), pj.models.data("istc_sv")
    sizes = []
    for rows in data.iloc[: len(data) // 10], data:
        lik = pj.Likelihood(model, rows, filter=pj.Guided(1_000_000))
        compiled = jax.jit(lik).lower(model.params, jax.random.key(0)).compile()
        sizes.append(f"{compiled.memory_analysis().temp_size_in_bytes / 1e9:.2f} GB")
    work = "istc_sv, Guided(1_000_000): working memory on 16 and on 167 dates"
    timing.report(work, " and ".join(sizes), "flat, under 2 GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the growth model only, briefly")
    quick = parser.parse_args().quick
    timing.use_cores(1)
    print(timing.hardware())
    growth(*((8, 3) if quick else (40, 9)))
    if not quick:
        istc(24, 5)
        growing(5)


if __name__ == "__main__":
    main()

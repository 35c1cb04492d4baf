"""`pfjax estimate`: find the mode, sample the posterior, and save the results."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

import pfjax as pj
from pfjax.cli.commands.report import try_report
from pfjax.cli.flags.common import AsJson, Overwrite, Seed, option
from pfjax.cli.flags.data import DataFlags
from pfjax.cli.flags.filter import FilterFlags, heading
from pfjax.cli.flags.model import ModelFlags
from pfjax.cli.output import files, summaries
from pfjax.cli.output.terminal import note
from pfjax.cli.running import Exit, recorded_warnings
from pfjax.errors import PfjaxWarning
from pfjax.models.inflation import defaults
from pfjax.workflow.estimate import EstimateTask, MethodFlags, Outputs


def estimate(
    source: ModelFlags,
    data: DataFlags,
    filtering: FilterFlags,
    method: MethodFlags,
    output: Annotated[
        Path | None,
        option("--output", "-o", help="Where to save. By default MODEL.nc.", metavar="FILE"),
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    restart: Annotated[bool, option("--restart", help="Discard an interrupted run.")] = False,
    strict: Annotated[bool, option("--strict", help="Exit with 6 if not converged.")] = False,
    as_json: AsJson = False,
) -> None:
    """Find the posterior's mode, then sample. With no priors, maximise the likelihood.

    After Ctrl-C, the same command resumes.
    """
    outputs = Outputs.named(output, source.model)
    files.require_free(outputs.results.values(), overwrite=overwrite)
    trends = outputs.beside("_components.csv")
    if source.inflation:
        files.require_free([trends], overwrite=overwrite)
        method = defaults.usual_method(method)
    with recorded_warnings() as warned:
        lik = filtering.likelihood(source, data, estimating=True)
        job = EstimateTask(lik, source.params(lik.model), method, seed, outputs)
        job.check()
        if not (filtering.particles or source.run):
            job = job.with_few_particles()
        note(heading(job.lik))
        outputs.run.parent.mkdir(parents=True, exist_ok=True)
        if restart:
            outputs.remove_checkpoints()
        with _resumable(outputs):
            result = job.sample() if job.samples else job.maximize()
            if source.inflation and isinstance(lik.filter, pj.NAIS):
                warned += defaults.weight_problems(lik, result.params, seed)
            run, written = job.save(result, warned, overwrite)
    outputs.remove_checkpoints()
    if not try_report(run, outputs.run, written["report"], overwrite=overwrite):
        del written["report"]
    if source.inflation and isinstance(lik.filter, defaults.filters()):
        files.write_csv(defaults.components(lik, result.params, seed), trends, overwrite=overwrite)
        written["components"] = trends
    summaries.print_estimates(getattr(result, "lik", lik), result, written, as_json=as_json)
    if strict and not result.converged:
        raise typer.Exit(Exit.DOUBTFUL)


@contextmanager
def _resumable(outputs: Outputs) -> Iterator[None]:
    checkpoints = outputs.checkpoints.values()
    if any(map(os.path.exists, checkpoints)):
        note("Resuming the interrupted run. --restart would discard it.")
    try:
        with warnings.catch_warnings():
            # The verdict under the table says the same.
            warnings.filterwarnings("ignore", "The chains have not converged", PfjaxWarning)
            yield
    except KeyboardInterrupt:
        if any(map(os.path.exists, checkpoints)):
            note("The work so far is kept. Repeat the command to resume.")
        raise

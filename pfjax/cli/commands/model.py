"""The commands that need no data: `simulate` and `irf`."""

from pathlib import Path
from typing import Annotated

import pfjax as pj
from pfjax.cli.flags.common import AsJson, CsvOutput, Overwrite, Periods, Seed, Variables, option
from pfjax.cli.flags.model import ModelFlags
from pfjax.cli.output.summaries import deliver
from pfjax.workflow.arguments import among, names
from pfjax.workflow.outputs import require_free


def simulate(
    flags: ModelFlags,
    periods: Annotated[
        int | None, option(help="By default 100, or the rows of --shocks.", min=1, metavar="N")
    ] = None,
    shocks: Annotated[
        Path | None, option(help="A table of shocks, in place of random ones.", metavar="FILE")
    ] = None,
    observed: Annotated[
        bool, option("--observed", help="Give the observables, with their measurement errors.")
    ] = False,
    burn_in: Annotated[int, option(help="Periods to drop first.", min=0, metavar="N")] = 0,
    variables: Variables = None,
    output: CsvOutput = None,
    overwrite: Overwrite = False,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Simulate one history, in levels, from the deterministic steady state."""
    require_free([output], overwrite=overwrite)
    source = flags.source()
    model = source.load()
    shown = among("--variables", variables, model.observables if observed else model.variables)
    table = pj.simulate(
        model,
        source.values(model),
        periods=periods or (None if shocks else 100),
        shocks=pj.read_data(shocks) if shocks else None,
        key=seed,
        observed=observed,
        burn_in=burn_in,
    )[shown]
    deliver(
        table,
        title="Simulation",
        result={"model": model.description.name, "series": table},
        output=output,
        overwrite=overwrite,
        as_json=as_json,
    )


def irf(
    flags: ModelFlags,
    periods: Periods = 20,
    shocks: Annotated[str | None, option(help="The shocks. By default all.", metavar="A,B")] = None,
    size: Annotated[float, option(help="The impulse, in standard deviations.", metavar="X")] = 1.0,
    variables: Variables = None,
    output: CsvOutput = None,
    overwrite: Overwrite = False,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Compute impulse responses: exact for a linear model, and else generalised."""
    import pandas as pd

    require_free([output], overwrite=overwrite)
    source = flags.source()
    model = source.load()
    shown = among(
        "--variables", variables, [*dict.fromkeys([*model.variables, *model.observables])]
    )
    responses = pj.irf(
        model,
        source.values_or_run(model),
        periods=periods,
        shocks=names(shocks) if shocks else None,
        size=size,
        key=seed,
    )
    tables = {shock: responses[shock][shown] for shock in responses.mean.columns.unique(0)}
    deliver(
        pd.concat(tables, names=["shock"]),
        title=f"Responses to impulses of {size:g} s.d.",
        result={"model": model.description.name, "size": size, "responses": tables},
        output=output,
        overwrite=overwrite,
        as_json=as_json,
    )

"""The flags that choose what `estimate` estimates, and by which method."""

import dataclasses
import functools
from typing import Annotated, Literal

from pfjax.cli.flags.common import option

_flag = functools.partial(option, panel="Estimation")


@dataclasses.dataclass(frozen=True)
class MethodFlags:
    sampler: Annotated[
        Literal["random-walk", "mala", "nuts", "smc"] | None,
        _flag(help="random-walk, mala, nuts, smc. By default one that suits.", metavar="NAME"),
    ] = None
    draws: Annotated[int | None, _flag(help="Kept from each chain.", min=1, metavar="N")] = None
    warmup: Annotated[int | None, _flag(help="Tuning steps of each chain.", min=0, metavar="N")] = (
        None
    )
    chains: Annotated[int, _flag(help="The number of chains.", min=1, metavar="N")] = 4
    anneal: Annotated[
        int | None,
        _flag(help="Evaluations of annealing; 0 samples with no search first.", min=0, metavar="N"),
    ] = None
    free: Annotated[
        str | None, _flag(help="What to estimate. By default estimated_params.", metavar="A,B")
    ] = None
    ml: Annotated[bool, _flag("--ml", help="Maximise the likelihood; ignore the priors.")] = False
    mode: Annotated[bool, _flag("--mode", help="Stop at the posterior's mode.")] = False

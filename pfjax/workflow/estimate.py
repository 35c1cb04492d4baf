"""The stages of `pfjax estimate`: the search, the sampler, the smoother and the files."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import pfjax as pj
from pfjax.cli.flags.common import names, option
from pfjax.cli.output import files, summaries
from pfjax.cli.output.progress import progress
from pfjax.cli.output.terminal import note
from pfjax.errors import ModelError, PfjaxError, PfjaxWarning

if TYPE_CHECKING:
    import pandas as pd

    from pfjax.inference.likelihood import Likelihood
    from pfjax.inference.mcmc.posterior import Posterior
    from pfjax.inference.optimize.maximum import Maximum
    from pfjax.statespace.model import Model

_SAMPLERS = {"random-walk": "RandomWalk", "mala": "MALA", "nuts": "NUTS", "smc": "SMC"}
# Metropolis-Hastings gets the most from its time if the log-likelihood's s.d. is near 1. The aim at
# the mode is lower, since the s.d. grows away from it.
_FEW_PARTICLES, _MOST_PARTICLES, _WANTED_SD = 32, 8192, 0.7

_flag = functools.partial(option, panel="Estimation")


@dataclasses.dataclass(frozen=True)
class MethodFlags:
    sampler: Annotated[
        Literal["random-walk", "mala", "nuts", "smc"] | None,
        _flag(help=f"{', '.join(_SAMPLERS)}. By default one that suits.", metavar="NAME"),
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


@dataclasses.dataclass(frozen=True)
class Outputs:
    """The files of one run. All take their names from the first."""

    run: Path

    @classmethod
    def named(cls, output: Path | None, model: str) -> Outputs:
        default = f"{Path(model).stem}.nc"
        path = Path(default) if output is None else output / default if output.is_dir() else output
        return cls(path if path.suffix.lower() == ".nc" else Path(f"{path}.nc"))

    def beside(self, ending: str) -> Path:
        return self.run.with_name(self.run.stem + ending)

    @property
    def results(self) -> dict[str, Path]:
        tables = {name: self.beside(f"_{name}.csv") for name in ("estimates", "shocks")}
        return {"run": self.run, **tables, "report": self.beside(".html")}

    @property
    def checkpoints(self) -> dict[str, Path]:
        return {stage: self.beside(f"_{stage}.checkpoint") for stage in ("mode", "draws")}

    def remove_checkpoints(self) -> None:
        for path in self.checkpoints.values():
            path.unlink(missing_ok=True)


@dataclasses.dataclass(frozen=True)
class EstimateTask:
    lik: Likelihood
    start: dict[str, float]
    flags: MethodFlags
    seed: int
    outputs: Outputs
    # Whether the noise at the mode decides the number of particles.
    tunes: bool = False

    @functools.cached_property
    def free(self) -> tuple[str, ...]:
        return _free_names(self.lik.model, self.flags.free)

    @property
    def priors(self) -> dict[str, Any]:
        """The free parameters' priors, if all have one and the user wants them."""
        priors = self.lik.model.priors
        usable = not self.flags.ml and set(self.free) <= set(priors)
        return {name: priors[name] for name in self.free} if usable else {}

    @property
    def samples(self) -> bool:
        return bool(self.priors) and not self.flags.mode

    @property
    def sampler(self) -> Any:
        return getattr(pj, _SAMPLERS[self.flags.sampler])() if self.flags.sampler else None

    def check(self) -> None:
        """Find now what would otherwise stop the run after its search."""
        flags = self.flags
        if flags.ml and flags.mode:
            raise PfjaxError("--ml ignores the priors, and --mode needs them. Choose one.")
        lacking = ", ".join(name for name in self.free if name not in self.lik.model.priors)
        if lacking and (flags.mode or flags.sampler) and not flags.ml:
            raise ModelError(f"A posterior needs a prior in estimated_params for {lacking}.")
        if lacking and not flags.ml:
            note(f"There is no prior for {lacking}, so the likelihood is maximised.")
        if not self.samples and (flags.draws or flags.warmup or flags.sampler):
            message = "Nothing is sampled, so --draws, --warmup and --sampler have no effect."
            warnings.warn(message, PfjaxWarning, stacklevel=2)
        if self.samples and self.sampler:
            self.sampler.check(self.lik)

    def with_few_particles(self) -> EstimateTask:
        """If the guided filter serves a search and then a sampler, start it small."""
        if not (self.samples and self._searches and isinstance(self.lik.filter, pj.Guided)):
            return self
        lik = self.lik.with_filter(pj.Guided(_FEW_PARTICLES))
        return dataclasses.replace(self, lik=lik, tunes=True)

    @property
    def _searches(self) -> bool:
        # SMC starts from the prior.
        return self.flags.sampler != "smc" and self.flags.anneal != 0

    def maximize(self) -> Maximum:
        anneal = self.flags.anneal
        task = "Finding the posterior's mode" if self.priors else "Maximising the likelihood"
        with progress(task) as report:
            return pj.maximize(
                self.lik,
                pj.Annealing(evaluations=anneal) if anneal else None,
                key=self.seed,
                start=self.start,
                free=self.free,
                posterior=bool(self.priors),
                # A sampler measures the curvature itself, in its own coordinates.
                stderr=not self.samples,
                checkpoint=self.outputs.checkpoints["mode"],
                progress=report,
            )

    def sample(self) -> Posterior:
        flags, start, lik = self.flags, self.start, self.lik
        if self._searches:
            with warnings.catch_warnings():
                # A rough mode is start enough, and the chains' own diagnostics judge the result.
                warnings.simplefilter("ignore", PfjaxWarning)
                mode = self.maximize()
            start = mode.params
            if self.tunes and (count := particles_for(mode.log_likelihood_sd)) > _FEW_PARTICLES:
                note(
                    f"The log-likelihood's s.d. is {mode.log_likelihood_sd:.2g} at the mode, so "
                    f"the sampler takes {count} particles. --particles sets their number."
                )
                lik = lik.with_filter(pj.Guided(count))
        with progress("Sampling the posterior") as report:
            return pj.sample(
                lik,
                self.sampler,
                key=self.seed,
                draws=flags.draws,
                warmup=flags.warmup,
                chains=flags.chains,
                start=start,
                priors=self.priors,
                checkpoint=self.outputs.checkpoints["draws"],
                progress=report,
            )

    def save(self, result: Any, warned: list[str], overwrite: bool) -> tuple[Any, dict[str, Path]]:
        """The run as it is saved, with its tables and the warnings given so far, and its files."""
        paths, tables = self.outputs.results, self._smoothed(result)
        record = result.record | {"warnings": warned}
        run = dataclasses.replace(result, record=record, tables=tables)
        run.save(paths["run"], overwrite=overwrite)
        files.write_csv(summaries.estimates(result), paths["estimates"], overwrite=overwrite)
        if tables:
            files.write_csv(tables["shocks"], paths["shocks"], overwrite=overwrite)
        else:
            # Those of a run that was overwritten must not pass for this one's.
            paths.pop("shocks").unlink(missing_ok=True)
        return run, paths

    def _smoothed(self, result: Any) -> dict[str, pd.DataFrame]:
        from pfjax.report.stored import tables_of

        note("Smoothing the shocks...")
        try:
            lik, params = (result.lik, result) if self.samples else (self.lik, result.params)
            smoothed = pj.smooth(lik, params, key=self.seed)
        except PfjaxError as error:
            message = f"The estimates are saved without smoothed shocks. {error}"
            warnings.warn(message, PfjaxWarning, stacklevel=2)
            return {}
        return tables_of(smoothed)


def particles_for(sd: float) -> int:
    """How many particles bring the s.d. that few have to the one wanted, as a multiple of few."""
    multiple = (sd / _WANTED_SD) ** 2
    if not multiple < _MOST_PARTICLES / _FEW_PARTICLES:
        return _MOST_PARTICLES
    return _FEW_PARTICLES * max(round(multiple), 1)


def _free_names(model: Model, listed: str | None) -> tuple[str, ...]:
    from pfjax.inference.coordinates import free_names

    about = model.description
    chosen = names(listed) if listed else list({**about.priors, **about.bounds})
    if not chosen:
        raise ModelError(
            f"{about.name} has no estimated_params. Add that block, or name the parameters for "
            "maximum likelihood with --free."
        )
    return free_names(about, chosen)

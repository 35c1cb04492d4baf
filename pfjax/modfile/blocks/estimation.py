"""The options of the `estimation` command that change the likelihood, and its `mode_file`."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pfjax.dsge.initial import WIDE_VARIANCE
from pfjax.dsge.symbolic.equations import STABLE_RADIUS
from pfjax.errors import ModelError, suggest
from pfjax.modfile.blocks.estimated_params import parameter_name
from pfjax.modfile.semantics.names import Names
from pfjax.modfile.semantics.workspace import Key
from pfjax.modfile.source import Source, shorten
from pfjax.modfile.syntax.keywords import OPTIONS, REFUSED_OPTIONS, refusal
from pfjax.statespace.model import Sample

_STARTS = {1: "stationary", 2: "wide", 3: "diffuse"}
_DATA_SUFFIXES = (".m", ".mat", ".xlsx", ".xls", ".csv")


class Estimation:
    """The options in force at the first `estimation`, or Dynare's defaults if there is none."""

    def __init__(
        self, source: Source, position: int = 0, options: dict[str, str] | None = None
    ) -> None:
        self._source, self.position, self.options = source, position, options or {}
        for option in filter(self.flag, REFUSED_OPTIONS):
            raise source.error(position, refusal(REFUSED_OPTIONS[option], option))
        self.loglinear, self.diffuse = self.flag("loglinear"), self.flag("diffuse_filter")

    def _counts(self, option: str, default: int, least: int) -> tuple[int, int]:
        """Read a whole number, a range or a list, and give the least and the greatest."""
        text = self.options.get(option, str(default))
        listed = re.fullmatch(r"(\[\s*)?[0-9]{1,9}(?(1)[\s,:0-9]*\])", text)
        # The step in `a:step:b` is neither.
        found = [int(x) for x in re.findall(r"\d{1,9}", re.sub(r":[\s\d]+:", ":", text))]
        if listed is None or min(found) < least:
            message = f"{option} must be a whole number of at least {least}, not {shorten(text)!r}."
            raise self._source.error(self.position, message)
        return min(found), max(found)

    def _count(self, option: str, default: int, least: int) -> int:
        return self._counts(option, default, least)[0]

    def number(self, option: str, default: float) -> float:
        """Read an option that is a number, and not negative."""
        text = self.options.get(option, str(default))
        if not re.fullmatch(r"(\d+\.?\d*|\.\d+)(e\+?\d\d?|e-\d+)?", text.lower()):
            message = f"{option} must be a number that is not negative, not {shorten(text)!r}."
            raise self._source.error(self.position, message)
        return float(text)

    def warnings(self, own: Mapping[str, str]) -> Iterator[str]:
        """Yield the warnings about these options, and about the command's `own` among them."""
        for option in (option for option in own if option not in OPTIONS):
            near = suggest(option[:100], sorted(OPTIONS))
            hint = f" {near}" if near.startswith("Did") else ""
            yield f"pfjax does not know the option `{shorten(option)}`, and ignores it.{hint}"
        for option in "nobs", "first_obs":
            if self.options.get(option, "").startswith("["):
                least, most = self._counts(option, 1, 1)
                if least < most:
                    yield (
                        f"Dynare estimates once for each {option} from {least} to {most}, and "
                        f"pfjax only for {option}={least}. first= and last= choose another sample."
                    )

    def flag(self, option: str) -> bool:
        return self.options.get(option, "0").lower() not in ("0", "false")

    @property
    def order(self) -> int:
        order = self._count("order", 1, 1)
        if order > 3:
            message = f"pfjax solves up to order 3, not {order}. Pass `solver=` to choose one."
            raise self._source.error(self.position, message)
        return order

    @property
    def first_obs(self) -> int:
        return 1 if self.dated else self._count("first_obs", 1, 1)

    @property
    def dated(self) -> bool:
        """Whether the sample is chosen in a way that `Sample` cannot hold."""
        first = self.options.get("first_obs", "")
        return "last_obs" in self.options or bool(re.search("[A-Za-z]", first))

    @property
    def init(self) -> str:
        algorithm = self._count("kalman_algo", 0, 0)
        choice = 3 if self.diffuse or algorithm > 2 else self._count("lik_init", 1, 1)
        # Dynare's particle filters have their own option for the start.
        option = "nonlinear_filter_initialization"
        nonlinear = self._count(option, 1, 1) if self._count("order", 1, 1) > 1 else 1
        for setting, known in {
            f"lik_init={choice}": choice in _STARTS,
            f"kalman_algo={algorithm}": algorithm < 5,
            f"{option}={nonlinear}": nonlinear == 1,
        }.items():
            if not known:
                message = f"pfjax does not support {setting}. Pass `init=` to choose a start."
                raise self._source.error(self.position, message)
        return _STARTS[choice]

    @property
    def wide_variance(self) -> float:
        return self.number("harvey_scale_factor", WIDE_VARIANCE)

    def radius(self, init: str) -> float:
        """Give the modulus up to which a root is stable. A diffuse start needs it above 1."""
        radius = self.number("qz_criterium", STABLE_RADIUS)
        if not 0 < radius < 2:
            raise self._source.error(self.position, "qz_criterium must lie between 0 and 2.")
        return STABLE_RADIUS if radius <= 1 and init in ("diffuse", "wide") else radius

    def sample(self, folder: Path, *, loglinear: bool) -> Sample:
        """Describe the data file, the rows of it to use, and how to transform them."""
        renamed = {"xls_sheet": "sheet", "xls_range": "cells"}
        given = {new: self.options[old] for old, new in renamed.items() if old in self.options}
        return Sample(
            presample=self._count("presample", 0, 0),
            prefilter=self.flag("prefilter"),
            take_logs=loglinear and not self.flag("logdata"),
            datafile=self._datafile(folder),
            read_options=given,
            first_obs=self.first_obs,
            nobs=self._count("nobs", 0, 1) if "nobs" in self.options else None,
        )

    def _datafile(self, folder: Path) -> Path | None:
        """Find the `datafile`, with the first suffix under which it exists."""
        if self.dated or not self.options.get("datafile"):
            return None
        path = folder / self.options["datafile"].replace("\\", "/")
        candidates = [path, *(Path(f"{path}{suffix}") for suffix in _DATA_SUFFIXES)]
        return next(filter(os.path.isfile, candidates), path)


def read_mode(saved: Mapping[str, Any], keys: Sequence[Key], names: Names) -> dict[str, float]:
    """Match the vector `xparam1` of a Dynare mode file to the estimated parameters.

    It goes by the file's `parameter_names`. If none of them matches, it assumes Dynare's order.

    Args:
        saved: The file's variables.
        keys: The estimated parameters, in the order of `estimated_params`.
        names: The declarations, which tell shocks from measurement errors.

    Returns:
        The values by parameter name.
    """
    mode, labels = saved.get("xparam1"), saved.get("parameter_names") or []
    if not mode or not all(map(math.isfinite, mode)):
        raise ModelError("It has no vector xparam1 of finite numbers.")
    by_label = dict(zip(map(_label, labels), mode, strict=False))
    found = {
        key: by_label[label] for key in keys if (label := _label(" ".join(key[1:]))) in by_label
    }
    if len(mode) == len(keys) and not found:
        # Dynare's order: the s.d. and then the correlations, each of shocks and then of errors.
        rank = {"variance": 0, "correlation": 1, "parameter": 2}
        ordered = sorted(keys, key=lambda key: (rank[key[0]], names.kind(key[1]) == "variable"))
        found = dict(zip(ordered, mode, strict=True))
    if not found:
        raise ModelError(f"Its {len(mode)} values do not match the {len(keys)} estimated here.")
    return {parameter_name(key): value for key, value in found.items()}


def _label(text: str) -> frozenset[str]:
    """Extract the names from one of Dynare's labels, such as `e`, `SE_e` or `corr a, b`."""
    return frozenset(re.findall(r"\w+", re.sub(r"^(SE_(EOBS_)?|corr\s)", "", text)))

"""Chooses the numbers that the model takes from a file, and warns where they may be wrong."""

import math
from collections.abc import Collection, Iterator

from pfjax.dsge.specification import Covariance
from pfjax.errors import suggest
from pfjax.modfile.blocks.estimated_params import parameter_name
from pfjax.modfile.reader import Reader
from pfjax.modfile.semantics.workspace import MOMENTS, Key, Value
from pfjax.modfile.source import listing


class Calibration:
    """The parameters, variances and exogenous levels in force at a reader's `snapshot`.

    A value that only MATLAB could compute is an error only if the model asks for it. So this class
    records what was asked for, and `warnings` speaks of those values alone.
    """

    def __init__(self, reader: Reader) -> None:
        self._reader, self._names, self._source = reader, reader.names, reader.source
        self._snapshot, self._estimated = reader.snapshot, reader.estimated
        self._values = dict(self._snapshot.values)
        # Measurement errors mean nothing to a `stoch_simul`, so files often set them after it.
        for key, value in reader.workspace.values.items():
            if self._is_measurement_error(key):
                self._values[key] = (reader.at_estimation or self._snapshot).values.get(key, value)
        # An estimated value needs no calibration, if estimation has its own start.
        for key in self._estimated.lines if not self._estimated.use_calibration else ():
            unknown = key in self._values and self._values[key].problem
            if unknown and not math.isnan(self._estimated.start(key, math.nan)):
                del self._values[key]
        self._used: dict[Key, Value] = {}

    def _is_measurement_error(self, key: Key) -> bool:
        return key[0] in MOMENTS and self._names.kind(key[1]) == "variable"

    def _number(self, key: Key, default: float = math.nan) -> float:
        """Return a value that the model needs, or its start in estimation if the file sets none.

        For the key of a variance, it returns the standard deviation.
        """
        value = self._values.get(key)
        if value is None and key in self._estimated.lines:
            start = self._estimated.start(key, math.nan)
            return default if math.isnan(start) else start
        if value is None:
            return default
        what = _describe(key)
        if value.problem:
            remedy = " or pass it in `params=`" if key[0] == "parameter" else ""
            raise self._source.error(
                value.position,
                f"{what} is needed, but is unknown. {value.problem} Write its value in the file"
                f"{remedy}.",
            )
        if math.isnan(value.number) or (math.isinf(value.number) and key[0] != "parameter"):
            raise self._source.error(value.position, f"{what} is not a finite real number.")
        if key[0] == "variance" and value.number < 0:
            raise self._source.error(value.position, f"{what} is negative.")
        self._used[key] = value
        return math.sqrt(value.number) if key[0] == "variance" else value.number

    def levels(self) -> dict[str, float]:
        """Return the exogenous variables' values in the steady state."""
        exogenous = self._names.of("shock", "deterministic")
        return {name: self._number(("level", name), 0.0) for name in exogenous}

    def known_parameters(self) -> dict[str, float]:
        """Return the value of each parameter that has one, without counting it as needed."""
        found = {}
        for name in self._names.of("parameter"):
            value = self._values.get(("parameter", name))
            found[name] = value.number if value else self._number(("parameter", name))
        return found

    def parameters(self, needed: Collection[str], *, optional: bool) -> dict[str, float]:
        """Return the parameters that have values. Unless `optional`, all those `needed` must."""
        params = {}
        for name in self._names.of("parameter"):
            value = self._values.get(("parameter", name))
            if name in needed or value is None:
                params[name] = self._number(("parameter", name))
            elif not value.problem:
                params[name] = value.number
        missing = [name for name in params if name in needed and math.isnan(params[name])]
        if missing and not optional:
            raise self._source.error(self._names[missing[0]].position, self._no_value(missing))
        return {name: number for name, number in params.items() if not math.isnan(number)}

    def _no_value(self, missing: list[str]) -> str:
        """Explain why a parameter has no value, by the likeliest cause."""
        name, source = missing[0], self._source
        others = f" (nor do {listing(missing[1:])})" if missing[1:] else ""
        helpers = {key[1]: one for key, one in self._values.items() if key[0] == "helper"}
        near = suggest(name, (helper for helper in helpers if helper not in self._names))
        if later := self._reader.workspace.values.get(("parameter", name)):
            hint = f"It is set too late ({source.place(later.position)}), after the command."
        elif name in helpers:
            hint = (
                f"Its assignment ({source.place(helpers[name].position)}) is MATLAB's: it must "
                "follow the declaration, and no MATLAB code may come before it on its line."
            )
        elif near.startswith("Did"):
            hint = near.replace("Did you mean", "The file sets").replace("?", ", not declared.")
        elif doubts := self._reader.matlab.doubts:
            hint = f"`{source.line(doubts[0])}` ({source.place(doubts[0])}) cannot be read."
        else:
            hint = f"Add `{name} = ...;` before the first command, or pass it in `params=`."
        return f"the parameter {name!r} has no value{others}. {hint}"

    def covariance(self, names: Collection[str], *, every: bool) -> Covariance:
        """Collect the s.d. and correlations of shocks, or of measurement errors.

        With `every`, a name that the file gives no variance has an s.d. of 0. Otherwise it is left
        out.
        """
        keys = dict.fromkeys([*self._values, *self._estimated.lines])
        stderr = {
            name: self._number(("variance", name), 0.0)
            for name in names
            if every or ("variance", name) in keys
        }
        pairs = dict.fromkeys(key[1:] for key in keys if key[0] in ("covariance", "correlation"))
        own = [(a, b) for a, b in pairs if a in names and b in names]
        estimated = [key for key in self._estimated.lines if key[0] in MOMENTS and key[1] in names]
        # Once one of these is estimated, Dynare rebuilds the matrix from its stated correlations.
        # It then puts back each covariance that has none.
        reader, correlations, held = self._reader, {}, []
        rebuilt = estimated and reader.current and (reader.at_estimation or not reader.first)
        for a, b in own:
            scale = stderr.setdefault(a, 0.0) * stderr.setdefault(b, 0.0)
            stated = self._number(("correlation", a, b), 0.0)
            kept = rebuilt and stated and abs(stated) <= 1
            correlations[a, b] = stated if kept else self._correlation(a, b, scale)
            moves = {("variance", a), ("variance", b)} & {*estimated}
            free = stated or ("correlation", a, b) in estimated
            if reader.current and moves and correlations[a, b] and not free:
                held.append((a, b))
        return Covariance(stderr, correlations, tuple(held))

    def _correlation(self, a: str, b: str, scale: float) -> float:
        stated = self._number(("correlation", a, b), 0.0)
        if ("covariance", a, b) not in self._values:
            return stated
        covariance = self._number(("covariance", a, b))
        # A later block that changes a variance leaves the covariance, as it does in Dynare.
        correlation = covariance / scale if covariance and scale else stated
        if ("correlation", a, b) in self._values and math.isclose(correlation, stated):
            correlation = stated
        elif not covariance and scale and all(("variance", n) in self._values for n in (a, b)):
            correlation = 0.0
        if abs(correlation) > 1 + 1e-12 or (covariance and not scale):
            raise self._source.error(
                self._values["covariance", a, b].position,
                f"the covariance of {a} and {b} is too large for their variances: a correlation "
                "lies between -1 and 1.",
            )
        return max(-1.0, min(correlation, 1.0))

    def require_observed(self, observables: Collection[str]) -> None:
        """Refuse a measurement error on a variable that is not observed."""
        lines = {key: line.position for key, line in self._estimated.lines.items()}
        for key, position in ({k: v.position for k, v in self._values.items()} | lines).items():
            if self._is_measurement_error(key):
                for name in set(key[1:]) - set(observables):
                    message = f"{name!r} has a measurement error, but is not in varobs."
                    raise self._source.error(position, message)

    def warnings(self) -> Iterator[str]:
        """Yield each reason why a value in use could differ from what the author meant."""
        source, matlab = self._source, self._reader.matlab
        used = {key: v for key, v in self._used.items() if key[0] != "covariance" or v.inputs}
        yield from self._doubted(used)
        end = (self._reader.at_estimation or self._snapshot).position
        for position, remark in (one for one in [*matlab.remarks.items()][:50] if one[0] < end):
            yield f"{source.place(position)}: `{source.line(position)}` is MATLAB, {remark}"
        followed = [
            f"{_setting(key, value)} (`{source.line(value.via)}`, {source.place(value.via)})"
            for key, value in used.items()
            if value.via is not None
        ]
        if followed:
            yield f"MATLAB code is never run, but was read as giving {listing(followed, 40)}."
        yield from self._computed_once(used)

    def _doubted(self, used: dict[Key, Value]) -> Iterator[str]:
        """Warn of values that were set before MATLAB code whose effect is unknown."""
        keys = [*used, *(("variance", name) for name in self._names.of("shock"))]
        since = {_name(key): used[key].since if key in used else -1 for key in keys}
        first, end = min(since.values(), default=math.inf), self._snapshot.position
        if doubts := [at for at in self._reader.matlab.doubts if first < at < end]:
            lines = [f"`{self._source.line(at)}` ({self._source.place(at)})" for at in doubts]
            names = [name for name, position in since.items() if position < doubts[-1]]
            yield (
                f"MATLAB code is never run, and {listing(lines, 5)} could have changed "
                f"{listing(names, 40)}."
            )

    def _computed_once(self, used: dict[Key, Value]) -> Iterator[str]:
        """Warn of values computed from estimated parameters, which they will not follow."""
        estimated = {key[1] for key in self._estimated.lines if key[0] == "parameter"}
        stale = [
            f"{_name(key)} from {listing(inputs)} ({self._source.place(value.position)})"
            for key, value in used.items()
            if key not in self._estimated.lines and (inputs := sorted(value.inputs & estimated))
        ]
        if stale:
            more = "; and " * bool(stale[6:]) + listing([one.split()[0] for one in stale[6:]], 40)
            yield (
                "These are computed once from estimated parameters and, as in Dynare, will not "
                f"follow them: {'; '.join(stale[:6])}{more}. To make one follow, define it in the "
                "model block with `#`."
            )


def _name(key: Key) -> str:
    return f"the steady state of {key[1]}" if key[0] == "level" else parameter_name(key)


def _setting(key: Key, value: Value) -> str:
    return f"{_name(key)} = {math.sqrt(value.number) if key[0] == 'variance' else value.number:g}"


def _describe(key: Key) -> str:
    if key[0] == "parameter":
        return f"the parameter {key[1]!r}"
    return f"the {key[0]} of {' and '.join(map(repr, key[1:]))}"

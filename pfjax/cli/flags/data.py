"""The flags that take a user's files to the table of a model's observables."""

from __future__ import annotations

import dataclasses
import functools
import os
from typing import TYPE_CHECKING, Annotated, Any, Literal

import pfjax as pj
from pfjax.cli.flags.common import among, names, option, pairs
from pfjax.errors import DataError
from pfjax.models.inflation import defaults as inflation

if TYPE_CHECKING:
    import pandas as pd

    from pfjax.cli.flags.model import ModelFlags
    from pfjax.statespace.model import Model, Sample

_flag = functools.partial(option, panel="Data")
_reading = functools.partial(option, panel="Reading a data file (seldom needed)")


@dataclasses.dataclass(frozen=True)
class DataFlags:
    data: Annotated[
        list[str] | None,
        _flag(help="A file or a bundled table. Several are joined by date.", metavar="FILE"),
    ] = None
    column: Annotated[
        list[str] | None, _flag(help="The column that holds an observable.", metavar="OBS=NAME")
    ] = None
    transform: Annotated[
        list[str] | None,
        _flag(help="Such as y=log,hp for one observable, or demean for all.", metavar="STEPS"),
    ] = None
    first: Annotated[str | None, _flag(help="The sample's first date.", metavar="DATE")] = None
    last: Annotated[str | None, _flag(help="The sample's last date.", metavar="DATE")] = None
    average: Annotated[
        Literal["Y", "Q", "M"] | None, _flag(help="Average to this frequency.", metavar="Y|Q|M")
    ] = None
    sheet: Annotated[str | None, _reading(help="A sheet's name or number.", metavar="NAME")] = None
    cells: Annotated[str | None, _reading(help="A range such as B2:D200.", metavar="RANGE")] = None
    encoding: Annotated[str | None, _reading(help="Such as cp1251.", metavar="NAME")] = None
    separator: Annotated[
        str | None, _reading(help="One character, or tab, or space.", metavar="MARK")
    ] = None
    decimal: Annotated[str | None, _reading(help="A point or a comma.", metavar="MARK")] = None
    header: Annotated[
        int | None, _reading(help="The line of the names, or 0 for none.", min=0, metavar="N")
    ] = None
    new_names: Annotated[
        str | None, _reading("--names", help="Names for all series.", metavar="A,B")
    ] = None
    columns: Annotated[str | None, _reading(help="The series to read.", metavar="A,B")] = None
    missing: Annotated[
        list[str] | None, _reading(help="A further mark for a missing value.", metavar="MARK")
    ] = None
    date_column: Annotated[str | None, _reading(help="The column of dates.", metavar="NAME")] = None
    undated: Annotated[bool, _reading("--undated", help="Ignore the file's dates.")] = False
    dayfirst: Annotated[
        bool | None, _reading("--dayfirst/--monthfirst", help="How to read 1/3/1959.")
    ] = None
    frequency: Annotated[
        str | None, _reading(help="What the dates stand for.", metavar="Y|Q|M|W|D")
    ] = None
    start: Annotated[
        str | None, _reading(help="The first period of a file with no dates.", metavar="DATE")
    ] = None

    def table(self, source: ModelFlags, model: Model) -> pd.DataFrame:
        """The observables, under the model's names, transformed and cut to the sample."""
        sample, observables = model.description.sample, model.observables
        if not observables:
            raise pj.ModelError(f"{source.model} has no varobs. Add it, or pass --observables.")
        mapped = pairs("--column", self.column)
        among("--column", ",".join(mapped), observables)
        wanted = [mapped.get(name, name) for name in observables]
        first, last = self.first, self.last
        if self.data:
            table = _joined([self._read(file, wanted, {}) for file in self.data], self.data)
        elif source.run:
            table = _saved_data(source.run.data, sample)
        elif source.inflation:
            table = inflation.bundled_table(source.inflation)
        elif source.bundled:
            table = pj.models.data(source.model)
        elif sample.datafile:
            table = self._read(sample.datafile, wanted, dict(sample.read_options))
            first, last = (first, last) if first or last else _own_sample(table, sample)
        else:
            raise DataError(f"{source.model} names no datafile. Pass the data with --data FILE.")
        if source.inflation and not mapped:
            wanted = inflation.columns(source.inflation, table, wanted)
            observables = tuple(wanted) if len(observables) > 2 else observables
        table = _picked(table, wanted).set_axis(observables, axis=1)
        average = None if self.data else self.average
        return pj.transform(
            table, self._steps(observables), first=first, last=last, frequency=average
        )

    def _read(self, file: Any, wanted: list[str], defaults: dict[str, Any]) -> pd.DataFrame:
        from pfjax.models.datasets import NAMES

        if file in NAMES and not os.path.isfile(file):
            table = pj.models.data(file)
        else:
            options = defaults | self._read_options()
            try:
                table = pj.read_data(file, **options)
            except DataError as error:
                # A flaw in a series that the model does not use need not stop it.
                if self.columns or "(--columns)" not in str(error):
                    raise
                table = pj.read_data(file, **options, columns=list(dict.fromkeys(wanted)))
        return pj.transform(table, frequency=self.average) if self.data and self.average else table

    def _read_options(self) -> dict[str, Any]:
        plain = ("sheet", "cells", "encoding", "decimal", "header", "missing", "dayfirst", "start")
        marks: dict[Any, str] = {"tab": "\t", "\\t": "\t", "space": " "}
        options = {name: getattr(self, name) for name in plain} | {
            "separator": marks.get(self.separator, self.separator),
            "names": self.new_names and names(self.new_names),
            "columns": self.columns and names(self.columns),
            "date_column": False if self.undated else self.date_column,
            "frequency": self.frequency and self.frequency.upper(),
        }
        return {name: value for name, value in options.items() if value is not None}

    def _steps(self, observables: tuple[str, ...]) -> dict[str, list[str]]:
        """Each observable's steps, in the order of the flags."""
        steps: dict[str, list[str]] = {name: [] for name in observables}
        for item in self.transform or ():
            listed, _, recipe = item.rpartition("=")
            for name in among("--transform", listed, observables):
                steps[name].append(recipe)
        return steps


def _picked(table: pd.DataFrame, wanted: list[str]) -> pd.DataFrame:
    from pfjax.data.tables.frames import choose

    try:
        return table.iloc[:, choose(list(table.columns), wanted)]
    except DataError as error:
        raise DataError(
            f"The data do not fit the model: {error} Map a column to an observable with "
            "--column OBSERVABLE=COLUMN, or name all columns with --names."
        ) from None


def _joined(tables: list[pd.DataFrame], files: list[str]) -> pd.DataFrame:
    import pandas as pd

    from pfjax.data.tables.periods import calendar

    if len(tables) == 1:
        return tables[0]
    kinds = [getattr(table.index, "freqstr", None) or f"{len(table)} rows" for table in tables]
    if len(set(kinds)) > 1:
        listed = ", ".join(f"{file} ({kind})" for file, kind in zip(files, kinds, strict=True))
        raise DataError(
            f"These cannot be joined: {listed}. Dated files need one frequency, which --average "
            "can give them, and undated ones one length."
        )
    joined = pd.concat(tables, axis=1, sort=True)
    return joined.reindex(calendar(joined.index)) if hasattr(joined.index, "freqstr") else joined


def _saved_data(data: pd.DataFrame, sample: Sample) -> pd.DataFrame:
    """A run holds its data as they were scored, so after any logs."""
    import numpy as np

    return np.exp(data) if sample.take_logs else data


def _own_sample(table: pd.DataFrame, sample: Sample) -> tuple[Any, Any]:
    """The limits that `first_obs` and `nobs` put on the model's own datafile."""
    last = len(table) if sample.nobs is None else sample.first_obs + sample.nobs - 1
    if max(last, sample.first_obs) > len(table):
        raise DataError(
            f"{sample.datafile} has {len(table)} rows, too few for first_obs={sample.first_obs}"
            + ("." if sample.nobs is None else f" and nobs={sample.nobs}.")
        )
    return table.index[sample.first_obs - 1] if sample.first_obs > 1 else None, table.index[
        last - 1
    ]

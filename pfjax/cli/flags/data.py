"""The flags that take a user's files to the table of a model's observables."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pfjax.cli.flags.common import keywords, option

if TYPE_CHECKING:
    from pfjax.workflow.model_data import DataSource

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
    names: Annotated[str | None, _reading(help="Names for all series.", metavar="A,B")] = None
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

    def keywords(self) -> dict[str, Any]:
        """Return the flags as keywords of `estimate`."""
        return {name: x for name, x in keywords(self).items() if x or name != "undated"}

    def source(self) -> DataSource:
        from pfjax.workflow.model_data import DataSource

        reading = self.keywords()
        own = {f.name: reading.pop(f.name, None) for f in dataclasses.fields(DataSource)}
        return DataSource(**own | {"reading": reading})

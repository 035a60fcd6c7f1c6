"""`kermack data`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import kermack
from kermack.cli import options, reading
from kermack.cli.output import Destination
from kermack.cli.terminal import working
from kermack.errors import InputError


def data(
    file: Annotated[Path, Argument(metavar="FILE", help="A CSV, text or xlsx file.")],
    column: Annotated[
        list[str] | None, Option(metavar="NAME", help="A column; by default all numeric ones. Repeatable.")
    ] = None,
    time: reading.Time = None,
    where: reading.Where = None,
    sheet: reading.Sheet = None,
    sum: reading.Sum = False,
    partial: reading.Partial = False,
    sort: reading.Sort = False,
    since: reading.Since = None,
    until: reading.Until = None,
    dates: reading.Dates = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Show a data file as it is understood, and point out what looks odd in it."""
    destination = Destination((".csv", ".json", ".txt"), output, json, plot)
    if output and output.resolve() == file.resolve():
        raise InputError(f"{output} is the file being read; choose another name for -o")
    keys = reading.data_keys(
        time=time,
        where=where,
        sheet=sheet,
        sum=sum,
        partial=partial,
        sort=sort,
        since=since,
        until=until,
        dates=dates,
        decimal=decimal,
        encoding=encoding,
    )
    with working():
        result = kermack.data(file, column=column, **keys)
    destination.send(result)

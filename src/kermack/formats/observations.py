"""Read the tidy CSV that a model's `[data]` table names: a header, then one row per time."""

from __future__ import annotations

import csv
import io
import math
import re
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array
from kermack.errors import InputError, ModelError, quoted, suggestion
from kermack.formats.files import read_text_file
from kermack.model.observed import DataSource
from kermack.model.timespan import TimeSpan, as_moment

MAX_MEGABYTES = 100
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "-")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)\b")

# Each row's line number and cells.
_Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Observations:
    """Model times, and each observed column, with NaN where a value is missing."""

    times: Array
    columns: dict[str, Array]


def read_observations(source: DataSource, span: TimeSpan) -> Observations:
    separator, ((_, header), *rows) = _rows(source)
    folded = [name.casefold() for name in header]

    def position(column: str) -> int:
        names, wanted = (header, column) if column in header else (folded, column.strip().casefold())
        if names.count(wanted) > 1:
            raise InputError(f"{source.file} has two columns {quoted(column)}; rename one")
        if wanted not in names:
            raise InputError(
                f"{source.file} has no column {quoted(column)} in its first row; {suggestion(column, header)}"
            )
        return names.index(wanted)

    clock = position(source.time) if source.time else 0
    columns = {series.column: position(series.column) for series in source.series}
    if not source.time and clock in columns.values():
        raise InputError(
            f'the first column of {source.file} is a series; name the times in [data]: `time = "date"`'
        )
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise InputError(
                f"{source.file}, line {line}: more cells than the header has; write numbers without commas"
            )
        cells += [""] * (len(header) - len(cells))
    for column, wanted in source.where:
        index = position(column)
        present = dict.fromkeys(cells[index] for _, cells in rows)
        rows = [(line, cells) for line, cells in rows if cells[index].casefold() == wanted.casefold()]
        if not rows:
            raise InputError(
                f"{source.file} has no row where {quoted(column)} is {quoted(wanted)}; "
                + suggestion(wanted, present)
            )
    if not rows:
        raise InputError(f"{source.file} has a header but no rows; add the observations")
    for column, index in columns.items() if separator == ";" else ():
        _refuse_grouping_points(source, rows, column, index)

    records: dict[float, list[float]] = {}
    for line, cells in rows:
        try:
            time = _time(cells[clock], span)
            if time in records:
                raise ModelError(
                    f"the time {quoted(cells[clock])} repeats; pick one series with `where` in [data]"
                )
            records[time] = [_value(cells[index], column) for column, index in columns.items()]
        except ModelError as error:
            raise InputError(f"{source.file}, line {line}: {error.problem}") from None
    times = sorted(records)
    table = np.array([records[time] for time in times])
    return Observations(np.array(times), dict(zip(columns, table.T, strict=True)))


def _rows(source: DataSource) -> tuple[str, _Rows]:
    assert source.file
    text = read_text_file(source.file, MAX_MEGABYTES)
    separator = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise InputError(f"{source.file}, line {reader.line_num}: {error}; check its quotes") from None
    if not rows:
        raise InputError(f"{source.file} is empty; it needs a header and one row per time")
    return separator, rows


def _refuse_grouping_points(source: DataSource, rows: _Rows, column: str, index: int) -> None:
    """Where semicolons separate cells, commas are decimal and 1.236 may well mean 1236."""
    dotted = [(line, cells[index]) for line, cells in rows if "." in cells[index]]
    if dotted and all(re.fullmatch(r"-?[1-9]\d{0,2}(\.\d{3})+", cell) for _, cell in dotted):
        line, cell = dotted[0]
        raise InputError(
            f"{source.file}, line {line}: the point in {quoted(cell)}, column {quoted(column)}, may mark "
            "thousands; remove such points, or separate cells with commas if they are decimal"
        )


def _time(cell: str, span: TimeSpan) -> float:
    if _NUMBER.fullmatch(cell) and math.isfinite(float(cell)):
        return float(cell)
    iso = _YEAR_FIRST.sub(lambda date: f"{date[1]}-{date[2]:0>2}-{date[3]:0>2}", cell, count=1)
    if moment := as_moment(iso):
        return span.offset(moment)
    raise ModelError(f"cannot read the time {quoted(cell)}; write a number, or a date as 2020-03-11")


def _value(cell: str, column: str) -> float:
    if cell.casefold() in _MISSING:
        return math.nan
    if _NUMBER.fullmatch(cell) and math.isfinite(float(cell)):
        return float(cell)
    raise ModelError(
        f"cannot read {quoted(cell)} in column {quoted(column)}; write a plain number such as 1234.5, "
        "or leave the cell empty"
    )

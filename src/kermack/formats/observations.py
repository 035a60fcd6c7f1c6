"""Read the series that a model's `[data]` table names, on the model's clock."""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kermack.arrays import Array
from kermack.errors import InputError, quoted
from kermack.formats.tabular.dataset import VALUE, open_table, read_columns
from kermack.formats.tabular.oddities import is_running_total, oddities
from kermack.formats.tabular.times import time_text
from kermack.formats.tabular.words import folded
from kermack.model.observed import DataSource, Filters, Reading, Series, Time
from kermack.model.timespan import TimeSpan, read_timespan

_Read = dict[str, tuple[list[Time], Array]]


@dataclass(frozen=True)
class Observations:
    """Ascending model times, and each series, with NaN where a value is missing.

    `own_times` are those of each series' own rows, between which its incidence is counted. `start` is the
    date of time 0, if the data set it.
    """

    times: Array
    columns: dict[str, Array]
    own_times: dict[str, Array]
    notes: tuple[str, ...]
    start: dt.datetime | None


def read_observations(source: DataSource, span: TimeSpan) -> Observations:
    if source.file is None:
        raise InputError('no data file is named; add one to [data], as in `file = "cases.csv"`')
    groups: dict[tuple[Path, Filters], list[Series]] = defaultdict(list)
    for series in source.series:
        groups[source.file.parent / series.file if series.file else source.file, series.where].append(series)
    notes: list[str] = []
    read: _Read = {}
    try:
        for (path, _), group in groups.items():
            read |= _read_group(path, path != source.file, source.reading, group, notes)
    except InputError as error:
        hint = "; each option is also a key of [data]" if "`--" in str(error) else ""
        raise InputError(f"{error}{hint}") from None
    for name, (times, values) in read.items():
        notes += oddities(name, times, values)
    for series in source.series:
        if series.differences:
            read[series.column] = _rises(*read[series.column])
        elif series.incidence and is_running_total(series.heading or series.column, read[series.column][1]):
            notes.append(
                f"{quoted(series.column)} is taken as new counts, but looks like a running total; if it is "
                "one, use `differences` in place of `incidence`"
            )
    own_times, start = _model_times(read, span, notes)
    merged = np.unique(np.concatenate(list(own_times.values())))
    columns = {series.column: np.full(len(merged), np.nan) for series in source.series}
    for name, column in columns.items():
        column[np.searchsorted(merged, own_times[name])] = read[name][1]
    return Observations(merged, columns, own_times, tuple(dict.fromkeys(notes)), start)


def _rises(times: list[Time], totals: Array) -> tuple[list[Time], Array]:
    """From each known total to the next."""
    known = np.flatnonzero(np.isfinite(totals))
    if not len(known):
        return times, totals
    return [times[at] for at in known], np.diff(totals[known], prepend=np.nan)


def _read_group(
    path: Path, is_other: bool, shared: Reading, group: Sequence[Series], notes: list[str]
) -> _Read:
    """Series of one file and one filter."""
    own = {folded(name) for name, _ in group[0].where}
    inherited = tuple(one for one in shared.where if folded(one[0]) not in own)
    reading = replace(shared, where=inherited + group[0].where)
    headings = [series.heading or series.column for series in group]
    layout = open_table(path, reading, headings, notes)
    if is_other:
        lacking = [one for one in inherited if not layout.matches(one[0])]
        notes += [
            f"{path} has no column {quoted(name)}, so that filter was not applied" for name, _ in lacking
        ]
        reading = replace(
            reading,
            time=reading.time if layout.matches(reading.time) else "",
            where=tuple(one for one in reading.where if one not in lacking),
        )
    if layout.across:
        if len(group) > 1:
            raise InputError(
                f"{path} has one column per time, so {quoted(group[0].column)} and {quoted(group[1].column)} "
                "would be the same numbers; give each its own `file` or `where` in [data.series]"
            )
        headings = [group[0].heading or VALUE]
    times, columns = read_columns(layout, reading, headings, notes)
    return {series.column: (times, columns[name]) for series, name in zip(group, headings, strict=True)}


def _model_times(
    read: _Read, span: TimeSpan, notes: list[str]
) -> tuple[dict[str, Array], dt.datetime | None]:
    clocks = {name: _years_as_dates(times, span, notes) for name, (times, _) in read.items()}
    firsts = {name: times[0] for name, times in clocks.items() if isinstance(times[0], dt.datetime)}
    start = None
    if firsts and span.start is None:
        if numbered := [name for name in clocks if name not in firsts]:
            raise InputError(
                f"{quoted(next(iter(firsts)))} has dates and {quoted(numbered[0])} has numbers as times; "
                "give the date of time 0 as `start` in [time]"
            )
        start = min(firsts.values())
        span = read_timespan({"start": start, "unit": span.unit})
        notes.append(f"the first date, {time_text(start)}, is time 0; `start` in [time] sets another")
    return {
        name: np.array([span.offset(time) if isinstance(time, dt.datetime) else time for time in times])
        for name, times in clocks.items()
    }, start


def _years_as_dates(times: list[Time], span: TimeSpan, notes: list[str]) -> list[Time]:
    """Calendar years, where the model's `start` shows that the numbers cannot be its own times."""
    years = [time for time in times if isinstance(time, float) and 1500 < time < 2200]
    if len(years) < len(times) or years[-1] <= span.until:
        return times
    if span.start is None:
        notes.append(f"the times look like years; if so, add `start = {years[0]:.0f}-01-01` to [time]")
        return times
    notes.append("the times were read as calendar years, each at 1 January")
    return [dt.datetime(int(year), 1, 1) + dt.timedelta(days=365.25 * (year % 1)) for year in years]

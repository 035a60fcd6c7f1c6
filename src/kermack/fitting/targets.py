"""The observations that a fit aims at, as one vector."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array, Integers
from kermack.errors import InputError, quoted
from kermack.formats.observations import Observations
from kermack.model.observed import Series

_ARRAYS = ("owners", "times", "since", "values")


@dataclass(frozen=True)
class Targets:
    """Point k belongs to series number `owners[k]`.

    For incidence it is the rise from `since[k]`, else NaN.
    """

    series: Sequence[Series]
    owners: Integers
    times: Array
    since: Array
    values: Array

    def __getitem__(self, chosen: np.ndarray) -> Targets:
        return Targets(self.series, *(getattr(self, key)[chosen] for key in _ARRAYS))

    def __add__(self, other: Targets) -> Targets:
        return Targets(self.series, *(np.append(getattr(self, key), getattr(other, key)) for key in _ARRAYS))

    def __len__(self) -> int:
        return len(self.times)

    def by_series(self) -> Iterator[tuple[Series, np.ndarray]]:
        for index, series in enumerate(self.series):
            yield series, np.flatnonzero(self.owners == index)

    def continued(self, end: float) -> Targets:
        """Points without values from the last of each series to `end`, at its usual spacing."""
        parts = []
        for index, (series, own) in enumerate(self.by_series()):
            last, gaps = self.times[own[-1]], np.diff(self.times[own], prepend=0)
            gap = float(np.median(gaps[gaps > 0])) if gaps.any() else end
            times = last + gap * np.arange(1, min(int((end - last) / gap + 1e-9), 100_000) + 1)
            parts.append(
                (np.full(len(times), index), times, times - gap if series.incidence else times * np.nan)
            )
        owners, times, since = map(np.concatenate, zip(*parts, strict=True))
        return Targets(self.series, owners, times, since, times * np.nan)


def targets_of(
    series: Sequence[Series], observations: Observations, of_counts: bool, has_start: bool
) -> tuple[Targets, list[str]]:
    """And notes on what is left out. Without `has_start`, the model has no value at time 0."""
    parts, notes = [], list(observations.notes)
    for index, one in enumerate(series):
        rows = observations.own_times[one.column]
        column = observations.columns[one.column][np.searchsorted(observations.times, rows)]
        known = np.flatnonzero(np.isfinite(column))
        times, values, since = rows[known], column[known], np.full(len(known), np.nan)
        if one.differences:
            since = rows[known - 1]
        elif one.incidence and len(known):
            # A weekly column in a daily table counts weeks.
            shortest = np.diff(times).min(initial=np.inf) if len(times) > 1 else times[0]
            since = np.minimum(np.append(np.inf, rows)[known], times - shortest)
            if len(gaps := (times - since).round(9)) and 0 < np.mean(gaps != np.median(gaps)) < 0.2:
                notes.append(
                    f"the rows of {quoted(one.column)} are unevenly spaced, first at t = "
                    f"{times[gaps != np.median(gaps)][0]:g}; each count is taken to cover the time since "
                    "the row before. If a row is missing, add it with an empty cell"
                )
        is_early = (times < 0) | (since < -1e-9) | ((np.fmin(times, since) <= 0) & (not has_start))
        is_negative = (values < 0) & of_counts
        for left_out, reason in (
            (is_early, "before the run's start"),
            (is_negative, "below 0, which no count is"),
        ):
            if left_out.any():
                notes.append(
                    f"left out of {quoted(one.column)}: {left_out.sum():,} of {len(times):,} values {reason}"
                )
        kept = ~is_early & ~is_negative
        if not kept.any():
            raise InputError(
                f"{quoted(one.column)} has no value to fit from time 0 on; check the column, and `start` "
                "in [time]"
            )
        if of_counts and np.mean(values[kept] % 1 != 0) > 0.5 and np.median(values[kept]) < 1:
            raise InputError(f"{quoted(one.column)} holds no counts; use the likelihood `least-squares`")
        parts.append((np.full(kept.sum(), index), times[kept], since[kept].clip(0), values[kept]))
    return Targets(series, *map(np.concatenate, zip(*parts, strict=True))), notes

"""The `[data]` table: which file holds observations, and what in the model each column measures."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from kermack.errors import ModelError, quoted, suggestion, within
from kermack.model.entries import read_expression, read_table, read_text, wrong_type
from kermack.model.expression import Expression

_LIKELIHOODS = ("least-squares", "poisson", "negative-binomial")


@dataclass(frozen=True)
class Series:
    """A column and its counterpart; with `incidence`, the counterpart's rise since the previous row."""

    column: str
    expression: Expression
    incidence: bool = False


@dataclass(frozen=True)
class DataSource:
    file: Path | None
    time: str
    where: tuple[tuple[str, str], ...]
    likelihood: str
    series: tuple[Series, ...]


def read_data_source(entry: object, names: Collection[str]) -> DataSource:
    table = read_table(entry, ("file", "time", "where", "likelihood", "series"))
    file, likelihood = read_text(table, "file"), read_text(table, "likelihood", _LIKELIHOODS[0])
    if "\0" in file:
        raise ModelError('this is no file name; write, say, `file = "cases.csv"`', ("file",))
    if likelihood not in _LIKELIHOODS:
        raise ModelError(
            f"unknown likelihood {quoted(likelihood)}; {suggestion(likelihood, _LIKELIHOODS)}",
            ("likelihood",),
        )
    with within("where"):
        where = tuple((column, str(value)) for column, value in read_table(table.get("where", {})).items())
    with within("series"):
        series = tuple(_read_series(*item, names) for item in read_table(table.get("series", {})).items())
    if not series:
        raise ModelError(
            'no column is tied to the model; add [data.series] with a line such as `cases = "I"`'
        )
    return DataSource(Path(file) if file else None, read_text(table, "time"), where, likelihood, series)


def _read_series(column: str, entry: object, names: Collection[str]) -> Series:
    with within(column):
        if not isinstance(entry, Mapping):
            return Series(column, read_expression(entry, names))
        table = read_table(entry, ("model", "incidence"))
        if "model" not in table:
            raise ModelError('say what the column measures, as in `model = "C"`')
        incidence = table.get("incidence", False)
        if not isinstance(incidence, bool):
            raise wrong_type(incidence, "`incidence = true` or `incidence = false`")
        return Series(column, read_expression(table["model"], names), incidence)

"""Tie a model to the data that a fit was given."""

from __future__ import annotations

import datetime as dt
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kermack.errors import InputError, ModelError, quoted
from kermack.formats.observations import Observations, read_observations
from kermack.formats.tabular.dataset import open_table, read_columns
from kermack.model.model import Model
from kermack.model.observed import read_reading


def observed(model: Model, data: Any, options: Mapping[str, Any]) -> tuple[Model, Observations]:
    """The model with the file and the options in its `[data]`, and the observations."""
    if data is not None and not isinstance(data, str | os.PathLike):
        with tempfile.TemporaryDirectory() as folder:
            model, observations = observed(model, _written(data, Path(folder) / "table.csv"), options)
        return model._changed({"data": {"file": None}}), observations
    changes = {key: value for key, value in options.items() if value is not None}
    if data is not None:
        changes["file"] = str(Path(data).absolute())
    table = model.to_dict().get("data", {}) | changes
    if "file" not in table:
        raise InputError('there is no data to fit; give a file, or name one in [data]: `file = "cases.csv"`')
    try:
        table["series"] = table.get("series") or _by_name(model, table)
        model = model._changed({"data": table})
    except ModelError as error:
        raise InputError(str(error)) from None
    assert model._parsed.data
    observations = read_observations(model._parsed.data, model._parsed.time)
    if start := observations.start:
        model = model._changed({"time": {"start": start.date() if start.time() == dt.time() else start}})
    return model, observations


def _by_name(model: Model, table: Mapping[str, Any]) -> dict[str, str]:
    """The columns that are named like a compartment or a definition."""
    reading, names = read_reading(table), [*model.compartments, *model._parsed.definitions]
    columns = read_columns(open_table(Path(table["file"]), reading, [], []), reading, [], [])[1]
    folded = {name.casefold(): name for name in names}
    series = {
        one: one if one in names else folded[one.casefold()] for one in columns if one.casefold() in folded
    }
    if not series:
        raise InputError(
            f"no column is tied to the model; say what one measures, as in `--series COLUMN={names[-1]}`. "
            "The columns are " + ", ".join(map(quoted, list(columns)[:20]))
        )
    return series


def _written(data: Any, path: Path) -> Path:
    import pandas as pd

    try:
        frame = pd.DataFrame(data)
    except (TypeError, ValueError):
        raise InputError(
            "`data` must be a file, a pandas table, or a mapping of columns of one length"
        ) from None
    frame.to_csv(path, index=frame.index.name is not None or isinstance(frame.index, pd.DatetimeIndex))
    return path

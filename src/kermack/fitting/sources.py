"""Tie a model to the data that a fit was given."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kermack.errors import InputError, ModelError
from kermack.formats.observations import Observations, read_observations
from kermack.model.model import Model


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
        model = model._changed({"data": table})
    except ModelError as error:
        raise InputError(str(error)) from None
    assert model._parsed.data
    return model, read_observations(model._parsed.data, model._parsed.time)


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

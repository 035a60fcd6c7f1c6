"""Turn a model into the engine's systems and problems."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.engine.problem import Problem
from kermack.engine.system import System
from kermack.model.evaluation import evaluate
from kermack.model.expression import Expression
from kermack.model.model import Model
from kermack.model.values import initial_name


def system_of(model: Model, outputs: Sequence[Expression] | None = None) -> System:
    """The model's rates, or other outputs. Models that differ only in values share one system."""
    parsed = model._parsed
    constants = tuple(sorted(name for name, _ in parsed.values.constants))
    chosen = parsed.rates if outputs is None else tuple(outputs)
    return _shared(System(tuple(parsed.compartments), constants, parsed.values.definitions, chosen))


@lru_cache(maxsize=64)
def _shared(system: System) -> System:
    return system


def rows(values: Sequence[Any], lanes: int) -> Array:
    """Numbers or arrays of lanes, stacked."""
    stacked = np.empty((len(values), lanes))
    for row, value in zip(stacked, values, strict=True):
        row[:] = value
    return stacked


def problem_of(
    model: Model, system: System, values: Mapping[str, Any], times: Array, lanes: int = 1
) -> Problem:
    """`values` holds every constant, as a number or with one entry per lane."""
    return Problem(
        system,
        initial=rows([values[initial_name(name)] for name in system.states], lanes),
        constants=rows([values[name] for name in system.constants], lanes),
        orders=rows([evaluate(order, values) for order in model._parsed.orders], lanes),
        times=times,
    )

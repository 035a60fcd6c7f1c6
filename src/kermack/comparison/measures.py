"""Numbers that sum up a run, such as `max(I)`, `argmax(I)`, `final(R)` and `R0`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import InputError, ModelError, quoted, suggestion
from kermack.model.delays import delays_in
from kermack.model.expression import ZERO, Expression
from kermack.model.model import Model
from kermack.model.parser import parse
from kermack.simulation.accuracy import Checked

R0 = "R0"
SUMMARIES = ("max", "min", "argmax", "argmin", "final")


class Measure(NamedTuple):
    """`summary` of `expression` over the run; that of R0 is not used."""

    text: str
    summary: str
    expression: Expression


def read_measure(model: Model, text: str) -> Measure:
    text = text.strip()
    if text in (R0, "R₀", "R_0"):
        return Measure(R0, R0, ZERO)
    call = re.fullmatch(r"(\w+)\s*\((.*)\)", text, re.DOTALL)
    depths = accumulate((sign == "(") - (sign == ")") for sign in (call[2] if call else ""))
    if not call or min(depths, default=0) < 0:
        raise InputError(
            f"{quoted(text)} is not a quantity of a whole run; write `R0`, or {', '.join(SUMMARIES)} of an "
            "expression, such as `max(I)` or `final(R/N)`"
        )
    if call[1] not in SUMMARIES:
        raise InputError(f"unknown summary {quoted(call[1])}; {suggestion(call[1], SUMMARIES)}")
    return Measure(text, call[1], read_variable(model, call[2]))


def read_variable(model: Model, text: str) -> Expression:
    parsed = model._parsed
    try:
        expression = parse(text, [*parsed.compartments, *parsed.parameters, *parsed.definitions])
    except ModelError as error:
        raise InputError(f"in {quoted(text)}: {error.problem}") from None
    if delays_in([expression]):
        raise InputError(f"{quoted(text)} holds a delayed value; name it in [definitions] and use that name")
    return expression


def summaries(checked: Checked, times: Array, recorded: Array) -> dict[str, Array]:
    """Each summary as `[expression, lane]`, from the solver's peaks and `recorded[time, expression, lane]`.

    Under `unsure`, the times of the maximum and the minimum differ between the two solutions.
    """
    count, lanes = recorded.shape[1:]
    signs = np.array([1.0, -1.0])[:, None]
    first, last = (signs * recorded[row][:, None] for row in (0, -1))

    def settled(peaks: Array) -> Sequence[Array]:
        heights, moments = peaks.reshape(2, count, 2, lanes)
        heights = np.fmax(np.where(heights == -np.inf, np.nan, heights), last)
        # A curve that levels off has its peak at the end, not wherever the error happens to be largest.
        slack = 3 * min(checked.error, 1e-6) * np.abs(heights)
        return heights, np.select(
            [first >= heights - slack, last >= heights - slack], [times[0], times[-1]], moments
        )

    (heights, moments), (_, others) = settled(checked.solution.peaks), settled(checked.other.peaks)
    moments = np.where(np.isnan(heights), np.nan, moments)
    return {
        "max": heights[:, 0],
        "min": -heights[:, 1] + 0.0,
        "argmax": moments[:, 0],
        "argmin": moments[:, 1],
        "final": recorded[-1],
        "unsure": np.abs(moments - others).swapaxes(0, 1) > 0.01 * times[-1],
    }


def unsure_note(what: str) -> str:
    return f"{what} is unsure, since the curve is flat there or has several peaks of nearly one height"

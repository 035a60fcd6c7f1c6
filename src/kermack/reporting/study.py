"""Compute all that a report shows. A part that fails is recorded, and the rest goes on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from kermack.analysis.analyze import analyze
from kermack.analysis.periods import periods_of
from kermack.errors import KermackError
from kermack.formats.observations import read_observations
from kermack.model.model import Model
from kermack.plots.curves import Curve
from kermack.simulation.simulate import simulate
from kermack.uncertainty.ensemble import ensemble

DRAWS = 2000
_POINTS = 601

_Part = TypeVar("_Part")


class Agreement(NamedTuple):
    """`nrmse` is the root mean square error over the largest observation."""

    column: str
    observations: int
    largest: float
    nrmse: float


class Study:
    def __init__(self, model: Model, until: float | None, seed: int) -> None:
        self.model = model
        self.failures: dict[str, str] = {}
        parsed = model._parsed
        end = float(parsed.time.grid(until, every=until or parsed.time.until)[-1])
        smooth = np.linspace(0, end, _POINTS)
        if step := model._step():
            smooth = parsed.time.grid(until, max(step, end / (5 * _POINTS)), step)
            end = float(smooth[-1])
        has_data = parsed.data and parsed.data.file
        observed = (
            read_observations(parsed.data, parsed.time).times if parsed.data and has_data else np.empty(0)
        )
        inside = observed[(observed >= 0) & (observed <= end)]
        self.unused_rows = len(observed) - len(inside)
        times = np.union1d(smooth[~np.isin(smooth.round(9), inside.round(9))], [*inside, end])

        self.analysis = self._attempt("analysis", lambda: analyze(model))
        self.run = run = self._attempt(
            "simulation", lambda: simulate(model._changed({"noise": None}), times=times)
        )
        self.periods = (
            (self._attempt("periods", lambda: periods_of(run)) or []) if run and self.analysis else []
        )
        self.observed = run._observed_curves() if run else []
        self.agreements = list(_agreements(self.observed))
        self.ensemble = None
        if (parsed.values.distributions or parsed.noise) and run:
            self.ensemble = self._attempt(
                "ensemble", lambda: ensemble(model, draws=DRAWS, seed=seed, times=smooth)
            )

    def _attempt(self, part: str, compute: Callable[[], _Part]) -> _Part | None:
        try:
            return compute()
        except KermackError as error:
            self.failures[part] = str(error)
            return None


def _agreements(curves: list[Curve]) -> Iterator[Agreement]:
    for curve in curves:
        times, observed = curve.observed or (curve.times, curve.values)
        residuals = np.interp(times, curve.times, curve.values) - observed if len(times) else observed
        usable = np.isfinite(residuals)
        if usable.any():
            largest = float(np.abs(observed[usable]).max())
            error = math.sqrt(np.mean(residuals[usable] ** 2))
            yield Agreement(curve.name, int(usable.sum()), largest, error / largest if largest else math.nan)

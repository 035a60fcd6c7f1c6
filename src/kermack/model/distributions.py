"""Distributions of random parameters and initial values, each placed around the quantity's value."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import ModelError, quoted, suggestion, within
from kermack.model.entries import read_interval, read_list, read_number, read_positive, read_text, wrong_type

DISTRIBUTION_KEYS = ("distribution", "cv", "sd", "bounds", "mean", "shape", "range")


@dataclass(frozen=True, kw_only=True)
class Distribution(ABC):
    """A standard shape (mean 0, variance 1), scaled by `sd` or `cv`, then cut to `bounds`."""

    cv: float | None = None
    sd: float | None = None
    bounds: tuple[float, float] | None = None

    def draw(self, generator: np.random.Generator, mean: Any, count: int) -> Array:
        spread: Any = self.sd if self.cv is None else self.cv * np.abs(mean)
        if self.bounds is None:
            return mean + spread * self._standard(generator, count)
        with np.errstate(all="ignore"):
            low, high = (self._probability(np.divide(end - mean, spread)) for end in self.bounds)
            drawn = mean + spread * self._quantile(low + (high - low) * generator.random(count))
        return np.clip(np.where(spread == 0, mean, drawn), *self.bounds)

    def __str__(self) -> str:
        spread = f"sd {self.sd:g}" if self.cv is None else f"cv {self.cv:g}"
        bounds = f", within [{self.bounds[0]:g}, {self.bounds[1]:g}]" if self.bounds else ""
        return f"{self._label}, {spread}{bounds}"

    @property
    @abstractmethod
    def _label(self) -> str: ...
    @abstractmethod
    def _standard(self, generator: np.random.Generator, count: int) -> Array: ...
    @abstractmethod
    def _probability(self, standard: Array) -> Array: ...
    @abstractmethod
    def _quantile(self, probability: Array) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class Normal(Distribution):
    @property
    def _label(self) -> str:
        return "normal"

    def _standard(self, generator: np.random.Generator, count: int) -> Array:
        return generator.standard_normal(count)

    def _probability(self, standard: Array) -> Array:
        from scipy.special import ndtr

        return ndtr(standard)

    def _quantile(self, probability: Array) -> Array:
        from scipy.special import ndtri

        return ndtri(probability)


@dataclass(frozen=True, kw_only=True)
class Beta(Distribution):
    """The four-parameter Beta distribution: its mean and spread fix the two ends."""

    shape: tuple[float, float]

    @property
    def unit_mean(self) -> float:
        return self.shape[0] / sum(self.shape)

    @property
    def unit_sd(self) -> float:
        return math.sqrt(self.unit_mean * (1 - self.unit_mean) / (sum(self.shape) + 1))

    @property
    def _label(self) -> str:
        return f"beta({self.shape[0]:g}, {self.shape[1]:g})"

    def _standard(self, generator: np.random.Generator, count: int) -> Array:
        return (generator.beta(*self.shape, count) - self.unit_mean) / self.unit_sd

    def _probability(self, standard: Array) -> Array:
        from scipy.special import betainc

        return betainc(*self.shape, np.clip(self.unit_mean + self.unit_sd * standard, 0, 1))

    def _quantile(self, probability: Array) -> Array:
        from scipy.special import betaincinv

        return (betaincinv(*self.shape, probability) - self.unit_mean) / self.unit_sd


def read_distribution(table: Mapping[str, Any]) -> tuple[Distribution | None, float | None]:
    """A quantity's distribution, and the mean if the distribution's own parameters fix it."""
    kind = read_text(table, "distribution").strip().lower()
    given = [key for key in DISTRIBUTION_KEYS[1:] if key in table]
    if not kind:
        if given:
            raise ModelError(f'`{given[0]}` needs a distribution; add `distribution = "normal"`', (given[0],))
        return None, None
    if kind not in ("normal", "beta"):
        raise ModelError(
            f"this version has no distribution {quoted(kind)}; {suggestion(kind, ('normal', 'beta'))}",
            ("distribution",),
        )
    if kind == "normal" and (foreign := [key for key in given if key in ("shape", "range")]):
        raise ModelError(f"`{foreign[0]}` belongs to the beta distribution; remove it", (foreign[0],))
    spreads = [key for key in given if key in ("cv", "sd", "range")]
    if len(spreads) != 1:
        choices = "`cv`, `sd` and `range`" if kind == "beta" else "`cv` and `sd`"
        raise ModelError(f"a {kind} distribution needs exactly one of {choices}, such as `cv = 0.05`")
    spread, bounds = spreads[0], read_interval(table, "bounds")
    with within("shape"):
        shape = [read_positive(entry) for entry in read_list(table.get("shape", (4, 4)))]
        if len(shape) != 2:
            raise wrong_type(table["shape"], "two numbers, such as [4, 4]")
    if support := read_interval(table, "range"):
        unit, width = Beta(shape=(shape[0], shape[1])), support[1] - support[0]
        with within("range"):
            mean = read_number(support[0] + width * unit.unit_mean)
        return Beta(shape=unit.shape, sd=width * unit.unit_sd, bounds=bounds), mean
    with within(spread):
        if (size := read_number(table[spread])) < 0:
            raise wrong_type(size, "a number that is 0 or more")
    cv, sd = (size, None) if spread == "cv" else (None, size)
    if kind == "normal":
        return Normal(cv=cv, sd=sd, bounds=bounds), None
    return Beta(cv=cv, sd=sd, bounds=bounds, shape=(shape[0], shape[1])), None

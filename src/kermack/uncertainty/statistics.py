"""The result of an ensemble."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Array, frozen
from kermack.formats.export import Table, jsonable, sampled_rows
from kermack.model.model import Model
from kermack.simulation.trajectory import position_of

if TYPE_CHECKING:
    import pandas as pd

    from kermack.plots.figures import Target

STATISTICS = ("mean", "variance", "std", "cv", "skewness", "kurtosis", "mean_se")
# A spread below this share of the mean is rounding, as in a conserved total.
_ROUNDING = 1e-13


def statistics_of(sums: Array, count: int) -> dict[str, Array]:
    """From the mean and the sums of the 2nd to 4th powers of deviations."""
    mean, second, third, fourth = np.where(np.isfinite(sums), sums, np.nan)
    with np.errstate(all="ignore"):
        second = np.where(np.sqrt(second / count) <= _ROUNDING * np.abs(mean), 0.0, second)
        variance = second / (count - 1)
        std = np.sqrt(variance)
        # Powers of a tiny spread underflow, and would leave only noise.
        spread = np.where(second / count > 1e-150, second / count, np.nan)
        columns = (
            mean,
            variance,
            std,
            np.where(mean != 0, 100 * std / np.abs(mean), np.nan),
            third / count / spread**1.5,
            fourth / count / spread**2 - 3,
            std / np.sqrt(count),
        )
    return {name: frozen(column) for name, column in zip(STATISTICS, columns, strict=True)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ensemble:
    """Each statistic is an array `[time, variable]`, with NaN where it is undefined.

    `cv` is in percent, `kurtosis` is the excess, and `mean_se` is the Monte Carlo standard error of
    the mean. `error` estimates the solver's error in one draw, as in a `Trajectory`.
    """

    model: Model
    t: Array
    names: tuple[str, ...]
    mean: Array
    variance: Array
    std: Array
    cv: Array
    skewness: Array
    kurtosis: Array
    mean_se: Array
    draws: int
    failed: int
    seed: int
    method: str
    error: float
    notes: tuple[str, ...]

    def __getitem__(self, name: str) -> dict[str, Array]:
        """One variable's statistics over time: `result["I"]["mean"]`."""
        column = position_of(name, self.names)
        return {statistic: getattr(self, statistic)[:, column] for statistic in STATISTICS}

    def to_frame(self) -> pd.DataFrame:
        """One row per time and variable."""
        return self._table().to_frame()

    def to_dict(self) -> dict[str, Any]:
        about = {key: getattr(self, key) for key in ("draws", "failed", "seed", "method", "error", "t")}
        statistics = {name: self[name] for name in self.names}
        return jsonable({"model": self.model.name, **about, "statistics": statistics, "notes": self.notes})

    def plot(self, variables: str | Sequence[str] | None = None, *, ax: Target = None) -> Any:
        """Draw each mean in a band of two standard deviations; by default for the compartments."""
        from kermack.plots.curves import Curve, draw_curves

        chosen = [variables] if isinstance(variables, str) else variables or self.model._parsed.compartments
        curves = [Curve(name, self.t, self[name]["mean"], band=2 * self[name]["std"]) for name in chosen]
        return draw_curves(self.model, curves, ax)

    def _table(self) -> Table:
        columns = [getattr(self, statistic).ravel() for statistic in STATISTICS]
        return Table(
            ("t", "variable", *STATISTICS),
            (self.t.repeat(len(self.names)), self.names * len(self.t), *columns),
        )

    def __repr__(self) -> str:
        width = len(self.names)
        times = sampled_rows(len(self.t), max(30 // width, 1))
        summary = (
            f"{self.model.name}: {self.draws - self.failed:,} draws with seed {self.seed}, {self.method}, "
            f"estimated relative error {self.error:.1g} in each"
        )
        table = self._table().to_text(row * width + column for row in times for column in range(width))
        omitted = f"\n{len(times)} of {len(self.t):,} times shown" if len(times) < len(self.t) else ""
        return f"{summary}\n\n{table}{omitted}"

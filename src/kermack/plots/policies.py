"""An optimal run over the runs that it is compared with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from kermack.model.model import Model
from kermack.plots.axes import (
    check_panels,
    legend_over,
    time_axes,
    variable_title,
)
from kermack.plots.curves import Curve
from kermack.plots.figures import COLOURS, Target, one_or_all, panels

_STYLES: dict[str, dict[str, Any]] = {
    "optimal": {"color": COLOURS[0], "linewidth": 2.0, "zorder": 3},
    "best constant": {"color": COLOURS[1], "linewidth": 1.5, "linestyle": "--"},
    "no control": {"color": "#7a808a", "linewidth": 1.5, "linestyle": ":"},
}


def draw_policies(model: Model, runs: Mapping[str, Sequence[Curve]], target: Target) -> Any:
    """Each run has one curve for each panel."""
    check_panels(len(runs["optimal"]))
    axes, keys = panels(target, len(runs["optimal"])), {}
    for ax, *curves in zip(axes, *runs.values(), strict=True):
        for title, curve in zip(runs, curves, strict=True):
            (keys[title],) = ax.plot(curve.times, curve.values, **_STYLES[title], label=title)
        time_axes(model, ax, variable_title(model, curves[0].name))
    legend_over(axes, target, keys)
    return one_or_all(axes)

"""Curves over time, with bands and observations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kermack.arrays import Array
from kermack.errors import InputError
from kermack.model.model import Model
from kermack.plots.figures import (
    COLOURS,
    INK,
    Target,
    label,
    line_style,
    one_or_all,
    panels,
    plain,
    tidy_ticks,
)

_MOST_PANELS = 24
# A curve that moves less than this share of a shared axis would look flat on it.
_VISIBLE = 0.06


@dataclass(frozen=True)
class Curve:
    """`band` is a half-width around `values`; `observed` holds times and values of data."""

    name: str
    times: Array
    values: Array
    band: Array | None = None
    observed: tuple[Array, Array] | None = None


def draw_curves(model: Model, curves: Sequence[Curve], target: Target) -> Any:
    several_given = isinstance(target, Sequence | np.ndarray)
    apart = several_given or (len(curves) <= _MOST_PANELS and not _share_well(curves))
    axes = panels(target, len(curves)) if apart else panels(target, 1) * len(curves)
    shared = len(curves) > len(set(axes))
    for index, (curve, ax) in enumerate(zip(curves, axes, strict=True)):
        title = plain(curve.name) if curve.observed else variable_title(model, curve.name)
        _draw(ax, curve, index if shared else 0, title, shared)
    for ax in dict.fromkeys(axes):
        ax.set_xlabel(_time_label(model))
        ax.margins(x=0)
        tidy_ticks(ax.yaxis)
    if shared and len(curves) <= _MOST_PANELS:
        axes[0].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(curves) // 13)
    elif not shared and (first := next((ax for ax, c in zip(axes, curves, strict=True) if c.observed), None)):
        first.legend(frameon=False)
    return one_or_all(axes)


def draw_runs(model: Model, runs: Mapping[str, Sequence[Curve]], target: Target) -> Any:
    """Each run has one curve for each panel."""
    names = [curve.name for curve in next(iter(runs.values()))]
    if len(names) > _MOST_PANELS:
        raise InputError(f"{len(names)} panels are too many to draw; choose up to {_MOST_PANELS} variables")
    axes = panels(target, len(names))
    for index, (title, curves) in enumerate(runs.items()):
        for ax, curve in zip(axes, curves, strict=True):
            ax.plot(curve.times, curve.values, **line_style(index), label=plain(title))
    for ax, name in zip(axes, names, strict=True):
        ax.set_xlabel(_time_label(model))
        ax.set_title(variable_title(model, name), loc="left", fontsize=11)
        ax.margins(x=0)
        tidy_ticks(ax.yaxis)
    lines, titles = axes[0].get_lines()[-len(runs) :], [plain(title) for title in runs]
    if len(axes) > 1 and (target is None or isinstance(target, Figure)):
        columns = max(1, min(len(runs), 100 // (max(map(len, titles)) + 10)))
        axes[0].figure.legend(lines, titles, frameon=False, loc="outside upper left", ncols=columns)
    else:
        axes[0].legend(lines, titles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return one_or_all(axes)


def _share_well(curves: Sequence[Curve]) -> bool:
    finite = [curve.values[np.isfinite(curve.values)] for curve in curves]
    spans = np.array([np.ptp(values) if len(values) else 0 for values in finite])
    whole = np.ptp(np.concatenate([[0], *finite]))
    has_data = any(curve.observed for curve in curves)
    return not has_data and len(curves) <= len(COLOURS) and bool((spans[spans > 0] > _VISIBLE * whole).all())


def _draw(ax: Axes, curve: Curve, index: int, title: str, shared: bool) -> None:
    style = line_style(index)
    colour = style["color"]
    ax.plot(curve.times, curve.values, **style, label=title if shared else "model")
    if curve.band is not None:
        low, high = curve.values - curve.band, curve.values + curve.band
        ax.fill_between(curve.times, low, high, color=colour, alpha=0.2, linewidth=0)
    if curve.observed:
        edge, name = (colour, None) if shared else (INK, "observed")
        ax.plot(
            *curve.observed,
            "o",
            markersize=3,
            color=edge,
            fillstyle="none",
            markeredgewidth=0.6,
            clip_on=False,
            label=name,
        )
    if not shared:
        ax.set_title(title, loc="left", fontsize=11)


def variable_title(model: Model, name: str) -> str:
    quantity = model._parsed.compartments.get(name)
    described = quantity and 0 < len(quantity.description) <= 28
    return label(name) + (f"  {plain(quantity.description)}" if quantity and described else "")


def _time_label(model: Model) -> str:
    span = model._parsed.time
    if span.start:
        return f"{span.unit}s since {span.start.day} {span.start:%b %Y}"
    return f"time ({plain(span.unit)})" if span.unit else "time"

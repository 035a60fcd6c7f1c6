"""Curves over time, with bands and observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, ScalarFormatter

from kermack.arrays import Array
from kermack.model.model import Model
from kermack.plots.figures import COLOURS, INK, Target, label, one_or_all, panels, plain

_DASHES = ("-", "--", ":", "-.")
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
        _draw(ax, curve, index if shared else 0, _title(model, curve), shared)
    for ax in dict.fromkeys(axes):
        ax.set_xlabel(_time_label(model))
        ax.margins(x=0)
        if isinstance(formatter := ax.yaxis.get_major_formatter(), ScalarFormatter):
            formatter.set_useOffset(False)
            formatter.set_useMathText(True)
        if 3e3 < max(map(abs, ax.get_ylim())) < 1e10 and np.ptp(ax.get_ylim()) > 100:
            ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}".replace("-", "−")))
    if shared and len(curves) <= _MOST_PANELS:
        axes[0].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(curves) // 13)
    elif not shared and (first := next((ax for ax, c in zip(axes, curves, strict=True) if c.observed), None)):
        first.legend(frameon=False)
    return one_or_all(axes)


def _share_well(curves: Sequence[Curve]) -> bool:
    finite = [curve.values[np.isfinite(curve.values)] for curve in curves]
    spans = np.array([np.ptp(values) if len(values) else 0 for values in finite])
    whole = np.ptp(np.concatenate([[0], *finite]))
    has_data = any(curve.observed for curve in curves)
    return not has_data and len(curves) <= len(COLOURS) and bool((spans[spans > 0] > _VISIBLE * whole).all())


def _draw(ax: Axes, curve: Curve, index: int, title: str, shared: bool) -> None:
    colour, dashes = COLOURS[index % len(COLOURS)], _DASHES[index // len(COLOURS) % len(_DASHES)]
    ax.plot(
        curve.times, curve.values, dashes, color=colour, linewidth=1.8, label=title if shared else "model"
    )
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


def _title(model: Model, curve: Curve) -> str:
    if curve.observed:
        return plain(curve.name)
    quantity = model._parsed.compartments.get(curve.name)
    described = quantity and 0 < len(quantity.description) <= 28
    return label(curve.name) + (f"  {plain(quantity.description)}" if quantity and described else "")


def _time_label(model: Model) -> str:
    span = model._parsed.time
    if span.start:
        return f"{span.unit}s since {span.start.day} {span.start:%b %Y}"
    return f"time ({plain(span.unit)})" if span.unit else "time"

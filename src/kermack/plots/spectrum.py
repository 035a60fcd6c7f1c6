"""Eigenvalues on the region where they mean instability."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kermack.errors import InputError
from kermack.plots.figures import COLOURS, INK, Target, one_or_all, panels


def draw_spectra(
    spectra: Sequence[tuple[str, Sequence[complex]]], orders: Sequence[float], target: Target
) -> Any:
    """One panel per titled spectrum. Under unequal orders no region decides, so none is shaded."""
    if not spectra:
        raise InputError("no equilibrium was found, so there are no eigenvalues to draw")
    axes = panels(target, len(spectra), square=True)
    for ax, (title, eigenvalues) in zip(axes, spectra, strict=True):
        points = np.array(eigenvalues, dtype=complex)
        reach = 1.15 * np.abs(points).max(initial=0) or 1.0
        if min(orders) == max(orders):
            edge = 3 * reach * np.exp(1j * np.linspace(-1, 1, 30) * orders[0] * math.pi / 2)
            ax.fill([0, *edge.real], [0, *edge.imag], color=COLOURS[1], alpha=0.13, linewidth=0)
            ax.text(0.99, 0.56, "unstable", color=COLOURS[1], ha="right", transform=ax.transAxes)
        ax.axhline(0, color=INK, linewidth=0.5)
        ax.axvline(0, color=INK, linewidth=0.5)
        ax.plot(points.real, points.imag, "x", color=COLOURS[0], markersize=7, markeredgewidth=1.6)
        height = 1.6 * np.abs(points.imag).max(initial=0) or reach
        right = max(1.3 * points.real.max(initial=0), 0.3 * reach)
        ax.set(xlim=(-reach, right), ylim=(-height, height), xlabel="Re λ", ylabel="Im λ")
        ax.locator_params(nbins=4)
        ax.set_title(title, loc="left", fontsize=11)
    return one_or_all(axes)

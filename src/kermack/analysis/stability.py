"""Local stability from the eigenvalues of the Jacobian.

An equilibrium is asymptotically stable if every |arg λ| > order·π/2 (Matignon, 1996), which at order 1
says Re λ < 0. Unequal orders that are multiples of one order q make a larger system of order q.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from kermack.analysis.snapshot import Snapshot, reduced
from kermack.arrays import Array

MAX_EXPANDED_SIZE = 600


class Verdict(NamedTuple):
    eigenvalues: tuple[complex, ...]
    stability: str
    reason: str


def judge(snapshot: Snapshot, state: Array, family: int = 0) -> Verdict:
    """`family` is the dimension of a known family of equilibria through `state`, at fixed totals."""
    model, kind = snapshot.model, snapshot.model.derivative.kind
    is_rescaled = kind == "conformable" and not model._step() and np.ptp(snapshot.orders) == 0
    if model._parsed.has_delays or not (kind in ("ordinary", "caputo") or is_rescaled):
        return Verdict((), "undecided", "the eigenvalues of the Jacobian do not decide under this derivative")
    jacobian = reduced(snapshot.linearised(state), snapshot.kept, snapshot.totals)
    nearby = snapshot.inside(state)[None]
    jumps = np.abs(snapshot.rates(nearby)) > 1e-8 * snapshot.gross(nearby) + 1e-30 * snapshot.scale
    if not np.isfinite(jacobian).all() or jumps[0, snapshot.kept].any():
        return Verdict((), "undecided", "the rates are not differentiable here")
    eigenvalues, errors = _spectrum(jacobian)
    listed = tuple(eigenvalues.tolist())
    orders = np.where(is_rescaled, 1.0, snapshot.orders[snapshot.kept])
    if not len(orders) or orders.min() == orders.max():
        order = float(orders[0]) if len(orders) else 1.0
        margins = _margins(eigenvalues, order)
        if (margins < -errors).any():
            return Verdict(listed, "unstable", f"an eigenvalue has {_side(order, stable=False)}")
        if (margins > errors).all():
            return Verdict(listed, "stable", f"every eigenvalue has {_side(order, stable=True)}")
        return Verdict(listed, *_on_boundary(snapshot, jacobian, eigenvalues[margins <= errors], family))
    return Verdict(
        listed, *_unequal_orders(snapshot.linearised(state)[np.ix_(snapshot.kept, snapshot.kept)], orders)
    )


def _spectrum(matrix: Array) -> tuple[NDArray[np.complex128], Array]:
    """The eigenvalues, rightmost first, and how far rounding may have moved each."""
    if not matrix.size:
        return np.empty(0, dtype=complex), np.empty(0)
    balanced = scipy.linalg.lapack.dgebal(matrix, scale=1, permute=1)[0]
    eigenvalues, left, right = scipy.linalg.eig(balanced, left=True)
    size = max(np.abs(eigenvalues).max(), np.abs(np.diag(matrix)).max(), 1e-6 * np.abs(balanced).max())
    errors = 1e-13 * size / np.maximum(np.abs((left.conj() * right).sum(axis=0)), 1e-6)
    real = np.where(np.abs(eigenvalues.real) <= errors, 0, eigenvalues.real)
    eigenvalues = real + 1j * np.where(np.abs(eigenvalues.imag) <= errors, 0, eigenvalues.imag)
    order = np.lexsort((-eigenvalues.imag, -eigenvalues.real))
    return eigenvalues[order], errors[order]


def _margins(eigenvalues: NDArray[np.complex128], order: float) -> Array:
    """The distance of each eigenvalue from the unstable sector; negative inside it."""
    angles = np.abs(np.angle(eigenvalues)) - order * math.pi / 2
    return np.abs(eigenvalues) * np.sin(np.minimum(angles, math.pi / 2))


def _side(order: float, stable: bool) -> str:
    if order == 1:
        return "a negative real part" if stable else "a positive real part"
    return f"|arg λ| {'>' if stable else '<'} {order:g}·π/2 (Matignon's criterion)"


def _on_boundary(
    snapshot: Snapshot, jacobian: Array, critical: NDArray[np.complex128], family: int
) -> tuple[str, str]:
    if family and len(critical) == family and not critical.any():
        return "marginal", "it lies in a family of equilibria: a small disturbance settles on a nearby one"
    slopes = snapshot.jacobians(snapshot.samples(snapshot.mask(())))[:, snapshot.kept]
    if not np.allclose(slopes, slopes[0], rtol=1e-13, atol=0):
        return "undecided", "an eigenvalue is on the stability boundary, where the nonlinear terms decide"
    size = 1e-7 * np.abs(jacobian).max()
    for eigenvalue in critical:
        rank = np.linalg.matrix_rank(jacobian - eigenvalue * np.eye(len(jacobian)), tol=size)
        if len(jacobian) - rank < (np.abs(critical - eigenvalue) <= size).sum():
            return "unstable", "the model is linear, with a defective eigenvalue on the stability boundary"
    return "marginal", "the model is linear, and its eigenvalues on the stability boundary are semisimple"


def _unequal_orders(jacobian: Array, orders: Array) -> tuple[str, str]:
    fractions = [Fraction(order).limit_denominator(1000) for order in orders]
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    counts = [int(fraction * denominator) for fraction in fractions]
    common = math.gcd(*counts) or 1
    lengths = np.array(counts) // common
    if (
        not np.allclose(np.array(fractions, dtype=float), orders, rtol=1e-12)
        or lengths.sum() > MAX_EXPANDED_SIZE
    ):
        return (
            "undecided",
            "the orders are unequal and not small multiples of one order; round them to two decimals",
        )
    # Each compartment becomes a chain of derivatives of the common order; the chain's end holds its rate.
    ends = np.cumsum(lengths)
    expanded = np.eye(ends[-1], k=1)
    expanded[ends - 1] = 0
    expanded[np.ix_(ends - 1, ends - lengths)] = jacobian
    order = common / denominator
    roots = np.linalg.eigvals(expanded)
    singular = not _spectrum(jacobian)[0].all()
    # A zero eigenvalue becomes a multiple root at 0, which rounding scatters into a small ring.
    trusted = (
        np.abs(roots) ** lengths.max() > 1e-9 * np.abs(jacobian).max() if singular else np.abs(roots) > 0
    )
    angles = np.abs(np.angle(roots[trusted])) - order * math.pi / 2
    equation = f"of det(diag(z^(order/{order:g})) - J) = 0 has |arg z|"
    if (angles < -1e-8).any():
        return "unstable", f"a root {equation} < {order:g}·π/2"
    if not singular and (angles > 1e-8).all():
        return "stable", f"every root {equation} > {order:g}·π/2"
    return (
        "undecided",
        "the orders are unequal, and a characteristic root is zero or on the stability boundary",
    )

"""The series solution of a model, measured against its numerical solution."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from kermack.arrays import Array, frozen
from kermack.errors import InputError, quoted, warn, whole_number
from kermack.expansion.branches import Branches
from kermack.expansion.equations import Equations, equations_of
from kermack.expansion.moments import moment_series
from kermack.expansion.multistep import multistep
from kermack.expansion.pade import ClosedForm, laplace_pade, term_trees
from kermack.expansion.reference import Reference, accurate_until, reference_for
from kermack.expansion.result import CLOSED_FORM, MULTISTEP, SERIES, VARIANCE, Series, clock_of
from kermack.formats.model_file import ModelLike, load
from kermack.model.derivatives import Caputo
from kermack.model.expression import total
from kermack.model.model import Model
from kermack.model.notation import as_text
from kermack.model.randomised import randomised
from kermack.simulation.simulate import output_times

TERMS, MAX_TERMS = 6, 60
MAX_PIECES = 5000
MAX_WORK = 30_000_000
MAX_CELLS = 2_000_000
TOL, TOLERANCES = 1e-3, (1e-10, 0.5)


def series(
    model: ModelLike,
    *,
    terms: int | None = None,
    pade: Sequence[int] | None = None,
    symbolic: bool = False,
    pieces: int | None = None,
    until: float | None = None,
    every: float | None = None,
    times: ArrayLike | None = None,
    tol: float | None = None,
    cv: float | None = None,
    distribution: str | None = None,
) -> Series:
    """The first `terms` Taylor coefficients of the solution; for a random model, of its mean and variance.

    `pade=(L, M)` adds the Laplace-Padé closed form of the mean, `symbolic` the coefficients as formulas,
    and `pieces` the multi-step form on so many equal pieces. Each form is compared with the numerical
    solution, and is accurate on a range if its error is within `tol` (1e-3) of the largest value there.
    The other options are those of `ensemble`.
    """
    model = randomised(load(model), cv, distribution)
    equations, degrees = equations_of(model), _degrees(pade)
    count = whole_number("terms", (sum(degrees or ()) or TERMS) if terms is None else terms, 1, MAX_TERMS)
    pieces = None if pieces is None else whole_number("pieces", pieces, 1, MAX_PIECES)
    tol, grid = TOL if tol is None else tol, output_times(model, until, every, times)
    _check_options(equations, count, degrees, pieces, tol, grid)

    nominal = equations.values.nominal()
    branches = Branches(equations, equations.start(nominal))
    branches.check_draws()
    moments, formulas = moment_series(branches.smooth, count), None
    if symbolic:
        from kermack.expansion.formulas import coefficient_formulas

        formulas = coefficient_formulas(equations, count)
    closed = [laplace_pade(row, *degrees) for row in moments.mean] if degrees else []
    stepped = multistep(equations, count, pieces, float(grid[-1])) if pieces else None

    reference = reference_for(_without_noise(model), equations, grid, tol)
    t, clock = reference.t, reference.t**equations.power
    with np.errstate(all="ignore"):
        forms = {SERIES: polyval(clock, moments.mean.T).T}
        forms |= {CLOSED_FORM: np.transpose([form(clock) for form in closed])} if closed else {}
        forms |= {MULTISTEP: stepped(t)} if stepped else {}
        forms |= {VARIANCE: polyval(clock, moments.variance.T).T} if reference.variance else {}
    switch = branches.first_switch(
        nominal, t, lambda moments: np.array([np.interp(moments, t, one) for one in reference.mean.values.T])
    )
    ranges = _ranges(forms, reference, tol, switch)

    notes = [*moments.notes, *reference.notes, *(stepped.notes if stepped else ())]
    if model._parsed.noise:
        notes.append("the noise is left out, since its paths have no series; `kermack ensemble` includes it")
    if switch < t[-1] and not stepped:
        beyond = "" if equations.kind == Caputo.kind else "; `--pieces` goes on past it"
        notes.append(f"the rates switch at t = {switch:.6g}, and a series knows only those before{beyond}")
    if degrees:
        notes += _degenerate_notes(dict(zip(equations.states, closed, strict=True)), degrees)
        notes += _growth_notes(equations, closed, reference, ranges[CLOSED_FORM])
    for note in notes:
        warn(note)
    longest = max(float(np.median(one)) for one in ranges.values())
    return Series(
        model=model,
        names=equations.states,
        order=equations.power,
        mean=frozen(moments.mean),
        variance=frozen(moments.variance),
        averaging=moments.averaging,
        tol=tol,
        accurate_until=MappingProxyType(ranges),
        t=frozen(grid[grid <= t[-1]]),
        notes=tuple(notes),
        _reference=reference,
        _forms=forms,
        _closed=closed,
        _multistep=stepped,
        _formulas=formulas,
        _shown_until=min(4 * longest or t[-1], t[-1]) if until is None and times is None else t[-1],
    )


def _degrees(pade: Sequence[int] | None) -> tuple[int, int] | None:
    if pade is None:
        return None
    match pade:
        case [int() | np.integer() as top, int() | np.integer() as bottom] if (
            top >= 1 and bottom >= 0 and top + bottom <= MAX_TERMS
        ):
            return int(top), int(bottom)
    raise InputError(
        f"`pade` is {quoted(pade)}; give two whole numbers such as (2, 2), with L from 1, M from 0 and "
        f"L + M at most {MAX_TERMS}"
    )


def _check_options(
    equations: Equations,
    count: int,
    degrees: tuple[int, int] | None,
    pieces: int | None,
    tol: float,
    grid: Array,
) -> None:
    if not TOLERANCES[0] <= tol <= TOLERANCES[1]:
        raise InputError(f"`tol` is {tol:g}; give a value from {TOLERANCES[0]:g} to {TOLERANCES[1]:g}")
    if degrees and sum(degrees) > count:
        raise InputError(
            f"the [{degrees[0]}/{degrees[1]}] approximant needs L + M = {sum(degrees)} terms, and `terms` is "
            f"{count}; raise it, or leave it out"
        )
    if equations.kind == Caputo.kind and degrees:
        raise InputError(
            "a Caputo solution is no sum of exponentials; leave out `pade`, or use `--derivative ordinary`"
        )
    if equations.kind == Caputo.kind and pieces:
        raise InputError(
            "a new piece would forget the past, on which a Caputo derivative depends; leave out `pieces`, "
            "and use `kermack simulate` for long ranges"
        )
    if (work := equations.size * count**2 * (pieces or 1)) > MAX_WORK:
        raise InputError(
            f"the size of the rates × terms² × pieces is {work:,} and the limit is {MAX_WORK:,}; lower "
            "`terms` or `pieces`"
        )
    if (cells := len(grid) * len(equations.states)) > MAX_CELLS:
        raise InputError(f"the table would have {cells:,} rows and the limit is {MAX_CELLS:,}; raise `every`")


def _without_noise(model: Model) -> Model:
    if not model._parsed.noise:
        return model
    return Model(**(model.to_dict() | {"noise": {}, "scenarios": {}}))


def _ranges(forms: Mapping[str, Array], reference: Reference, tol: float, switch: float) -> dict[str, Array]:
    ranges = {}
    for name, values in forms.items():
        found = accurate_until(
            reference.t, values, (name == VARIANCE and reference.variance) or reference.mean, tol
        )
        ranges[name] = frozen(found if name == MULTISTEP else np.minimum(found, float(f"{switch:.6g}")))
    return ranges


def _listed(entries: Sequence[str]) -> str:
    return ", ".join(entries[:6]) + f" and {len(entries) - 6} more" * (len(entries) > 6)


def _degenerate_notes(forms: Mapping[str, ClosedForm], degrees: tuple[int, int]) -> Iterator[str]:
    asked = "[{}/{}]".format(*degrees)
    for exists, outcome in (
        (True, "within rounding it equals a lower approximant, which is given"),
        (False, "no such approximant matches the series, so a lower one is given; try other degrees"),
    ):
        lowered = [
            "{} [{}/{}]".format(quoted(name), *form.degrees)
            for name, form in forms.items()
            if form.degrees != degrees and form.exists == exists
        ]
        if lowered:
            yield f"the Padé table is degenerate at {asked} for {_listed(lowered)}: {outcome}"


def _growth_notes(
    equations: Equations, forms: Sequence[ClosedForm], reference: Reference, ranges: Array
) -> Iterator[str]:
    """A growing term is spurious if, by the end, it has outgrown the solution and spoilt the form."""
    end, sizes, found = reference.t[-1], np.abs(reference.mean.values).max(axis=0), []
    for name, form, size, reach in zip(equations.states, forms, sizes, ranges, strict=True):
        growing = {term: term.envelope(end**equations.power) for term in form.terms if term.grows}
        if reach < end and max(growing.values(), default=0) > 2 * size:
            worst = term_trees(max(growing, key=growing.__getitem__), clock_of(equations.power), 3)
            found.append(f"{as_text(total(worst))} in {quoted(name)}")
    if found:
        yield (
            f"the closed form has terms that keep growing where the solution does not: {_listed(found)}. "
            "Use it only within its range, try other degrees, or use `--pieces`"
        )

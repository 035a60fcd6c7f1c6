"""R0, the equilibria and their stability."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from kermack.analysis.disease_free import DiseaseFree, find_disease_free
from kermack.analysis.formula import r0_formula
from kermack.analysis.infection import Infection, find_infection
from kermack.analysis.next_generation import Undefined, reproduction_number
from kermack.analysis.results import Analysis, Equilibrium, ReproductionNumber
from kermack.analysis.search import find_equilibria, scattered_starts
from kermack.analysis.snapshot import Snapshot
from kermack.analysis.stability import judge
from kermack.analysis.symbolic import NoFormula
from kermack.arrays import Array
from kermack.errors import InputError, SolverError, quoted
from kermack.formats.export import readable
from kermack.formats.model_file import ModelLike, load
from kermack.model.expression import TIME
from kermack.model.notation import as_text
from kermack.progress import announce
from kermack.simulation.conservation import weighted_sum

MAX_COMPARTMENTS = 300


def analyze(model: ModelLike, *, at: float = 0.0) -> Analysis:
    """The next-generation R0, and the non-negative equilibria with their local stability.

    A model that changes with time is held at its values at time `at`.
    """
    model = load(model)
    if not 0 <= at < math.inf:
        raise InputError(f"`at` is {at:g}; give a time from 0 on")
    if len(model._parsed.compartments) > MAX_COMPARTMENTS:
        raise InputError(f"the analysis takes at most {MAX_COMPARTMENTS} compartments; merge some of them")
    announce("finding the disease-free state")
    infection = find_infection(model)
    snapshot = Snapshot(model, float(at), infection.flows)
    undefined = ~np.isfinite(snapshot.rates(snapshot.samples(snapshot.mask(())))).any(axis=0)
    if undefined.any():
        raise SolverError(
            f"the rate of {quoted(snapshot.names[undefined.argmax()])} is not a number at t = {at:g}; "
            "look for a division by zero"
        )
    notes = list(_setting(snapshot, infection))
    disease_free = find_disease_free(snapshot, infection) if infection.infected else None
    announce("deriving R0")
    r0 = _r0(snapshot, infection, disease_free, notes) if infection.infected else ReproductionNumber()
    announce("searching for equilibria")
    equilibria = tuple(_equilibria(snapshot, infection, disease_free)) if snapshot.kept.any() else ()
    if infection.infected and not any(equilibrium.kind == "endemic" for equilibrium in equilibria):
        notes.append("No endemic equilibrium was found.")
    notes.append("Equilibria come from a numerical search, which finds isolated ones and may miss some.")
    return Analysis(
        model=model,
        R0=r0,
        infected=infection.infected,
        equilibria=equilibria,
        time=float(at) if snapshot.varying() else None,
        notes=tuple(notes),
    )


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(quoted, names))


def _setting(snapshot: Snapshot, infection: Infection) -> Iterator[str]:
    """The choices that the analysis rests on."""
    if varying := snapshot.varying():
        used = ", ".join(f"`{name}` = {readable(snapshot.values[name])}" for name in varying if name != TIME)
        yield (
            f"The model changes with time and is held at t = {snapshot.time:g}{used and ', where ' + used}. "
            "The results describe that frozen model, not the changing one."
        )
    if snapshot.model._parsed.events:
        yield "Events are left out: the results describe the model before any has happened."
    if not infection.infected:
        yield 'No infection was recognised, so there is no R0; add `infected = ["I"]` or the like to [model].'
    elif not snapshot.model._parsed.infected:
        yield f"Infected, as inferred from the structure: {_listed(infection.infected)}."
    if new := [
        f"`{as_text(rate)}` into `{name}`"
        for name, rate in zip(infection.infected, infection.new_infections, strict=True)
        if rate.names()
    ]:
        yield f"Counted as new infections: {'; '.join(new[:6])}{'; and more' if len(new) > 6 else ''}."
    if left_out := [name for name, kept in zip(snapshot.names, snapshot.kept, strict=True) if not kept]:
        yield f"Left out of the equilibria, since they only accumulate: {_listed(left_out)}."
    for weights in snapshot.totals:
        conserved = (
            f"`{as_text(weighted_sum(weights, snapshot.names))}` = {readable(weights @ snapshot.initial)}"
        )
        if len(set(snapshot.orders[weights != 0])) > 1:
            yield f"The equilibria assume {conserved}, but unequal orders make this total drift."
        else:
            yield f"The total {conserved} is conserved; its zero eigenvalue is left out."


def _r0(
    snapshot: Snapshot, infection: Infection, disease_free: DiseaseFree | None, notes: list[str]
) -> ReproductionNumber:
    if disease_free is None:
        notes.append(
            "There is no disease-free state, and so no R0: infection arises even when "
            f"{_listed(infection.infected)} are 0. Set any importation to 0, or check `infected` in [model]."
        )
        return ReproductionNumber()
    r0 = ReproductionNumber()
    if snapshot.time == 0:
        with contextlib.suppress(Undefined):
            r0 = ReproductionNumber(initial=reproduction_number(snapshot, infection, snapshot.initial))
    if not disease_free.attracting:
        notes.append("Without infection the population was not found to settle, so there is no R0.")
        return r0
    state = disease_free.attracting[0]
    if len(disease_free.attracting) > 1:
        notes.append("There are several disease-free states; R0 belongs to the first.")
    if len(disease_free.totals) > len(snapshot.totals) or (len(disease_free.totals) and disease_free.origins):
        notes.append(
            "The disease-free state takes its size from the initial values, with everyone who is or was "
            "infected counted as susceptible."
        )
    if infection.susceptible and not state[snapshot.mask(infection.susceptible)].any():
        notes.append(
            "Without infection the susceptibles run out, so R0 says nothing about an early outbreak."
        )
    try:
        value = reproduction_number(snapshot, infection, state)
    except Undefined as reason:
        notes.append(f"There is no R0: {reason}.")
        return r0
    try:
        formula = r0_formula(snapshot, infection, disease_free, value)
    except NoFormula as reason:
        notes.append(f"R0 is given without a formula: {reason}.")
        return replace(r0, value=value)
    notes += [
        f"In R0, `{name}` is the disease-free value of `{of}`." for name, of in formula.stand_ins.items()
    ]
    values = MappingProxyType(formula.values)
    return replace(r0, value=value, formula=formula.sympy, values=values, _written=formula.tree)


def _equilibria(
    snapshot: Snapshot, infection: Infection, disease_free: DiseaseFree | None
) -> Iterator[Equilibrium]:
    def described(kind: str, state: Array, family: int = 0) -> Equilibrium:
        eigenvalues, stability, reason = judge(snapshot, state, family)
        kept = {
            name: float(value)
            for name, value, keep in zip(snapshot.names, state, snapshot.kept, strict=True)
            if keep
        }
        return Equilibrium(
            kind=kind,
            state=MappingProxyType(kept),
            stability=stability,
            reason=reason,
            eigenvalues=eigenvalues,
        )

    attracting = disease_free.attracting if disease_free else []
    family = len(disease_free.totals) - len(snapshot.totals) if disease_free else 0
    for state in attracting:
        yield described("disease-free", state, family)

    infected = snapshot.mask(infection.infected)
    starts = scattered_starts(np.max([snapshot.initial, *attracting], axis=0), snapshot.kept)
    # Equilibria with a strain absent lie on faces, which only starts on them reach reliably.
    if len(infection.strains) > 1:
        strains = np.array([snapshot.mask(strain) for strain in infection.strains])
        present = np.random.default_rng(0).random((len(starts), len(strains))) < 0.5
        starts = np.vstack([starts, np.where(infected & ~(present @ strains), 0.0, starts)])
    found = find_equilibria(
        snapshot, starts, snapshot.kept, snapshot.totals, snapshot.totals @ snapshot.initial
    )
    for state in sorted(found, key=lambda state: (state[infected].sum(), *state)):
        if state[infected].any():
            yield described("endemic", state)
        elif disease_free is None:
            yield described("other", state)
    for state in disease_free.repelling if disease_free else []:
        yield described("other", state, family)

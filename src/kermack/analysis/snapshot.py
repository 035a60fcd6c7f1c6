"""A model with time held still, as numeric functions of the state."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, rows
from kermack.model.expression import TIME, Expression, dependents, needed
from kermack.model.flows import Flow, connected
from kermack.model.model import Model
from kermack.simulation.conservation import null_weights, sample_states
from kermack.simulation.problems import system_of

Mask = NDArray[np.bool_]


class Snapshot:
    """States are `[point, compartment]`. `kept` leaves out compartments that only accumulate."""

    def __init__(self, model: Model, time: float, flows: Sequence[Flow]) -> None:
        self.model, self.time = model, time
        self.system = system_of(model)
        self.names = self.system.states
        self.values = model._values_at(time)
        self.constants = rows([self.values[name] for name in self.system.constants], 1)
        self.initial = np.array(list(model.compartments.values()))
        self.scale = float(np.abs(self.initial).max()) or 1.0
        self.orders = np.array(model._orders())
        self.kept, self.totals = self._without_accumulators(flows)

    def mask(self, names: Collection[str]) -> Mask:
        return np.array([name in names for name in self.names])

    def rates(self, states: Array) -> Array:
        return self.outputs(None, states)

    def outputs(self, expressions: Sequence[Expression] | None, states: Array) -> Array:
        system = self.system if expressions is None else system_of(self.model, expressions)
        return system.values(1)(np.full(len(states), self.time), states[:, :, None], self.constants)[:, :, 0]

    def gross(self, states: Array) -> Array:
        program = self.system.magnitudes(1)
        return program(np.full(len(states), self.time), states[:, :, None], self.constants)[:, :, 0]

    def jacobians(self, states: Array) -> Array:
        return self.system.jacobians(self.time, states, self.constants)

    def inside(self, state: Array) -> Array:
        """The state with its zeros made barely positive, where `max(I, 0)` has the slope that matters."""
        return np.where(state == 0, 1e-100 * self.scale, state)

    def linearised(self, state: Array, expressions: Sequence[Expression] | None = None) -> Array:
        """The Jacobian of the rates, or of other expressions; NaN where there is no finite slope."""
        system = self.system if expressions is None else system_of(self.model, expressions)
        jacobian = system.jacobians(self.time, self.inside(state)[None], self.constants)[0]
        if (state == 0).any():
            # A slope that grows as zero is approached, as that of sqrt(I) does, is infinite there.
            farther = np.where(state == 0, 1e-50 * self.scale, state)
            steady = system.jacobians(self.time, farther[None], self.constants)[0]
            jacobian[np.abs(jacobian) > 1.001 * np.abs(steady) + 1e-30] = np.nan
            jacobian[np.abs(jacobian) < 0.5 * np.abs(steady)] = 0
        return jacobian

    def samples(self, empty: Mask) -> Array:
        return np.where(empty, 0.0, sample_states(self.initial))

    def conserved(self, among: Mask, empty: Mask) -> Array:
        """Weights `[total, compartment]` of the totals of `among` that stay constant while `empty` are 0."""
        states = self.samples(empty)
        found = null_weights(self.rates(states)[:, among], self.gross(states)[:, among])
        weights = np.zeros((len(found), len(self.names)))
        weights[:, among] = found
        return weights

    def varying(self) -> list[str]:
        """The names that change with time and act on the rates; `t` itself if the rates use it directly."""
        definitions = needed(self.system.outputs, self.system.definitions)
        of_state = dependents(self.names, definitions)
        users = [*self.system.outputs, *(formula for name, formula in definitions if name in of_state)]
        used = {name for user in users for name in user.names()}
        of_time = dependents([TIME], definitions) - of_state
        return [
            name
            for name in (*self.model._parsed.parameters, *self.model._parsed.definitions, TIME)
            if name in used & of_time
        ]

    def _without_accumulators(self, flows: Sequence[Flow]) -> tuple[Mask, Array]:
        """The compartments of an equilibrium, and their conserved totals."""
        links = [(flow.source, flow.target) for flow in flows if flow.source and flow.target]
        states = self.samples(self.mask(()))
        rates, gross = self.rates(states), self.gross(states)
        populations = [self.mask(group) for group in connected(self.names, links) if len(group) > 1]
        closed = [
            members
            for members in populations
            if not (np.abs(rates[:, members].sum(axis=1)) > 1e-13 * gross[:, members].sum(axis=1)).any()
        ]
        # The recovered of a closed population act on nothing, yet its total determines them.
        kept = np.any([self._acting(), *closed], axis=0)
        totals = self.conserved(kept, self.mask(()))
        dead_ends = ~self.mask([flow.source for flow in flows if flow.source])
        for members in closed:
            # Further totals then only tell how the dead ends share what arrives, not where it stops.
            if (members & dead_ends).sum() > 1:
                totals = np.vstack([totals[~totals[:, members].any(axis=1)], members])
        return kept, totals

    def _acting(self) -> Mask:
        """Leave out, repeatedly, the compartments on which no remaining rate depends."""
        acting = self.mask(self.names)
        while True:
            rates = [rate for rate, keep in zip(self.system.outputs, acting, strict=True) if keep]
            users = [*rates, *(formula for _, formula in needed(rates, self.system.definitions))]
            used = acting & self.mask({name for user in users for name in user.names()})
            if (used == acting).all():
                return acting
            acting = used


def pivots(totals: Array) -> NDArray[np.intp]:
    """For each conserved total, the compartment that it determines."""
    return (totals != 0).argmax(axis=1)


def reduced(jacobian: Array, among: Mask, totals: Array) -> Array:
    """The Jacobian of `among` for disturbances that keep the conserved totals."""
    fixed, free = pivots(totals), among.copy()
    free[fixed] = False
    return jacobian[np.ix_(free, free)] - jacobian[np.ix_(free, fixed)] @ totals[:, free]

"""Solve one batch of draws in SIMD blocks, keeping only its moments."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from kermack.arrays import Array
from kermack.engine.moments import Moments
from kermack.engine.problem import Breakdown, Problem, Solution
from kermack.engine.streaming import stream_explicit
from kermack.engine.tableaus import TABLEAUS
from kermack.errors import SolverError
from kermack.model.derivatives import Caputo, RiemannLiouville
from kermack.model.expression import dependents, symbol
from kermack.model.model import Model
from kermack.simulation.accuracy import Checked, explain, solve_checked
from kermack.simulation.blocks import block_of, block_width, solve_in_blocks
from kermack.simulation.plans import Plan
from kermack.simulation.problems import Dynamics

_CALIBRATION_DRAWS = 32
# The first draws must beat the tolerance by this factor, since later ones will be harder.
_CALIBRATION_MARGIN = 2


@dataclass
class Tally:
    """The moments of the compartments and of the definitions, and what went wrong on the way."""

    states: Moments
    definitions: Moments
    failed: int = 0
    first_failure: str = ""
    sign_changes: Counter[str] = field(default_factory=Counter)

    def fail(self, count: int, reason: str) -> None:
        self.failed += count
        self.first_failure = self.first_failure or (reason if count else "")

    def merge(self, other: Tally) -> None:
        self.states.merge(other.states)
        self.definitions.merge(other.definitions)
        self.fail(other.failed, other.first_failure)
        self.sign_changes += other.sign_changes


class Batches:
    """Each batch has its own random stream and a size set by the draws alone, so threads change nothing."""

    def __init__(self, model: Model, times: Array, draws: int, seed: int) -> None:
        self.model, self.times, self.draws, self.seed = model, times, draws, seed
        self.dynamics = Dynamics(model)
        self.defined = self.dynamics.observing(map(symbol, model._parsed.definitions))
        self.nominal = model._parsed.values.nominal()
        self.central = self.dynamics.problem(self.nominal, times)
        self.size = 128 * min(max(draws // 4096, 1), 16)
        self.count = -(-draws // self.size)
        n = len(self.defined.states)
        self.lanes = block_width(n, len(times) * (n + len(self.defined.outputs)))

    @property
    def lowest(self) -> Problem:
        """The central problem, with each random order below 1 as it may be in a draw."""
        parsed, orders = self.model._parsed, self.central.orders.copy()
        random = dependents((name for name, _ in parsed.values.distributions), parsed.values.constants)
        if self.central.kind in (Caputo.kind, RiemannLiouville.kind):
            orders[
                [i for i, order in enumerate(parsed.operator.orders) if not random.isdisjoint(order.names())]
            ] *= 0.99
        return replace(self.central, orders=orders)

    def empty_tally(self) -> Tally:
        rows = len(self.times)
        return Tally(
            Moments(rows * len(self.model._parsed.compartments)), Moments(rows * len(self.defined.outputs))
        )

    def calibrate(self, plan: Plan, monitor: Array) -> Checked:
        """Measure the error on the first draws, to find the local tolerance for all."""
        tally = self.empty_tally()
        plan = replace(plan, tol=plan.tol / _CALIBRATION_MARGIN) if plan.tol else plan
        problem = self.draw(0, tally)
        sample = range(min(problem.lanes, _CALIBRATION_DRAWS, self.lanes))
        if sample and (block := block_of(problem, sample)):
            try:
                return solve_checked(block, plan, monitor, loosest=True)
            except Breakdown:
                pass
        for lane in range(problem.lanes):
            try:
                return solve_checked(problem.in_lanes([lane]), plan, monitor, loosest=True)
            except Breakdown as breakdown:
                tally.fail(1, str(explain(breakdown, plan)))
        raise SolverError(f"the first {tally.failed} draws all failed: {tally.first_failure}")

    def solve(self, index: int, plan: Plan, checked: Checked, monitor: Array) -> Tally:
        tally, setting, streamed = self.empty_tally(), checked.setting, 0
        problem = self.draw(index, tally)
        if checked.method in TABLEAUS and problem.lanes and problem.is_plain and not problem.has_memory:
            tol, step = (0.0, setting) if plan.step else (setting, 0.0)
            sinks = (tally.states, self.defined, tally.definitions)
            streamed = stream_explicit(problem, checked.method, monitor, *sinks, tol=tol, step=step)
        for lanes, block, result in solve_in_blocks(
            problem,
            range(streamed, problem.lanes),
            self.lanes,
            lambda block: plan.method.solve(block, setting, monitor),
        ):
            if isinstance(result, Breakdown):
                tally.fail(1, str(explain(result, plan)))
            else:
                self._add(tally, block, result, len(lanes))
        return tally

    def draw(self, index: int, tally: Tally) -> Problem:
        """The batch's valid draws."""
        count = min(self.size, self.draws - index * self.size)
        generator = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index,)))
        values = self.model._parsed.values.draw(generator, count)
        for name, _ in self.model._parsed.values.distributions:
            tally.sign_changes[name] = int((values[name] < 0).sum()) if self.nominal[name] >= 0 else 0
        problem, valid = self.dynamics.problem(values, self.times, count), np.ones(count, dtype=bool)
        for faulty, reason in self.dynamics.faults(values, problem):
            tally.fail(int((valid & faulty).sum()), f"{reason}; give the random values `bounds`")
            valid &= ~faulty
        return problem if valid.all() else problem.in_lanes(np.flatnonzero(valid))

    def _add(self, tally: Tally, block: Problem, solution: Solution, count: int) -> None:
        compartments = np.ascontiguousarray(solution.values[:, : len(self.model._parsed.compartments)])
        tally.states.add(compartments.reshape(-1, block.lanes), count)
        if self.defined.outputs:
            defined = self.defined.values(block.lanes)(self.times, solution.inputs, block.constants)
            tally.definitions.add(defined.reshape(-1, block.lanes), count)

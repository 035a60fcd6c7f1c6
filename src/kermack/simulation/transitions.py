"""A model's flows as jumps of single individuals."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.model.evaluation import evaluate
from kermack.model.expression import CONDITIONS, Expression, dependents, negative
from kermack.model.flows import Flow
from kermack.model.model import Model
from kermack.model.recovery import all_flows
from kermack.simulation.caveats import sampled
from kermack.simulation.problems import system_of


class Transition(NamedTuple):
    """One individual goes from `source` to `target`, and each of the `counters` counts it."""

    source: str | None
    target: str | None
    rate: Expression
    counters: tuple[str, ...] = ()


def transitions_of(model: Model) -> tuple[list[Transition], list[str]]:
    """The transitions, and the compartments that only accumulate but were not seen to count any of them.

    A flow whose rate may be negative has a second transition, which runs backwards.
    """
    parsed, flows = model._parsed, all_flows(model)
    read = system_of(model, [flow.rate for flow in flows]).sensed | {flow.source for flow in flows}
    passive = {
        name: [flow for flow in flows if flow.target == name]
        for name in parsed.compartments
        if name not in read and all(flow.source is None for flow in flows if flow.target == name)
    }
    moving = [flow for flow in flows if flow.target not in passive]
    counted = {name: _counted(model, inflows, moving) for name, inflows in passive.items() if inflows}
    loose = [name for name, found in counted.items() if not found]
    forward = [
        Transition(flow.source, flow.target, flow.rate, tuple(n for n in counted if index in counted[n]))
        for index, flow in enumerate([*moving, *(flow for name in loose for flow in passive[name])])
    ]
    nominal, unsigned = parsed.values.nominal(), set[str]()
    changing = dependents(parsed.assigned, parsed.values.constants)
    constants = {name: value for name, value in nominal.items() if name not in changing}
    unsigned |= {name for name in changing if nominal[name] < 0}
    for name, formula in parsed.values.definitions:
        if _may_be_negative(formula, constants, unsigned):
            unsigned.add(name)
    backward = [
        Transition(target, source, negative(rate))
        for source, target, rate, _ in forward
        if _may_be_negative(rate, constants, unsigned)
    ]
    return forward + backward, loose


def _counted(model: Model, inflows: list[Flow], flows: list[Flow]) -> set[int]:
    """Which of the flows add up to the inflows, as cumulative cases repeat the flows of infection."""
    system = system_of(model, [flow.rate for flow in (*inflows, *flows)])
    rates = system.values(1)(*sampled(model, model._parsed.time.until))[:, :, 0]
    terms, others = np.hsplit(rates[np.isfinite(rates).all(axis=1)], [len(inflows)])
    whole = terms.sum(axis=1)

    def equal_to(rate: Array) -> list[int]:
        return np.flatnonzero(np.isclose(others, rate[:, None], rtol=1e-9, atol=0).all(axis=0))[:1].tolist()

    guesses = [
        equal_to(whole),
        [index for term in terms.T for index in equal_to(term)],
        *([k for k, flow in enumerate(flows) if flow.target == name] for name in model.compartments),
        *([k for k, flow in enumerate(flows) if flow.source == name] for name in model.compartments),
    ]
    return next(
        (
            guess
            for guess in map(set, guesses)
            if whole.any() and np.allclose(others[:, list(guess)].sum(axis=1), whole, rtol=1e-9, atol=0)
        ),
        set(),
    )


def _may_be_negative(node: Expression, constants: Mapping[str, float], unsigned: Collection[str]) -> bool:
    """Judged by the form, for compartments that are not negative."""
    if all(name in constants for name in node.names()):
        return bool(evaluate(node, constants) < 0)
    if node.op == "name":
        return node.name in unsigned
    if node.op in ("exp", "sqrt", "abs", *CONDITIONS):
        return False
    parts = {"pow": node.args[:1], "piecewise": (*node.args[:-1:2], node.args[-1])}.get(node.op, node.args)
    doubts = [_may_be_negative(part, constants, unsigned) for part in parts]
    return all(doubts) if node.op == "max" else any(doubts) or node.op in ("neg", "log", "sin", "cos")

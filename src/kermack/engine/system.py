"""A model's structure without its values, and the programs compiled from it."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kermack.arrays import Array
from kermack.engine.breakpoints import Switches
from kermack.engine.calculus import magnitudes, tangents
from kermack.engine.codegen import SIDE, Program, width_for
from kermack.model.expression import CONDITIONS, TIME, Definitions, Expression, dependents, needed, symbol

_Derived = tuple[tuple[Expression, ...], Definitions]


@dataclass(frozen=True)
class System:
    """A vector function of time, states and constants: a model's rates, or what is observed of it.

    A solver names a time inside the stretch between two breakpoints as the `side`, and conditions
    on time alone are judged there. Both ends of a stretch then see that stretch's own formula.
    """

    states: tuple[str, ...]
    constants: tuple[str, ...]
    definitions: Definitions
    outputs: tuple[Expression, ...]
    _programs: dict[tuple[str, int], Program] = field(default_factory=dict, compare=False, repr=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, compare=False, repr=False)

    def values(self, lanes: int) -> Program:
        return self._program("values", lanes, lambda: self._one_sided)

    def magnitudes(self, lanes: int) -> Program:
        """The size of each output's terms before they cancel."""
        return self._program("magnitudes", lanes, lambda: magnitudes(*self._one_sided))

    def tangents(self, lanes: int) -> Program:
        """The Jacobian times a direction; the inputs are the states, then the direction."""
        directions = tuple(f"d({name})" for name in self.states)
        speeds = dict(zip(self.states, map(symbol, directions), strict=True))
        return self._program("tangents", lanes, lambda: tangents(*self._one_sided, speeds), directions)

    def jacobians(self, time: float, states: Array, constants: Array) -> Array:
        """The exact Jacobians `[point, output, state]` at `states[point, state]`, in one lane."""
        points, n = states.shape
        inputs = np.zeros((points, n, 2 * n))
        inputs[:, :, :n] = states[:, None, :]
        inputs[:, :, n:] = np.eye(n)
        columns = self.tangents(1)(np.full(points * n, time), inputs.reshape(-1, 2 * n, 1), constants)
        return columns.reshape(points, n, len(self.outputs)).transpose(0, 2, 1)

    @cached_property
    def switches(self) -> Switches:
        return Switches(self.states, needed(self.outputs, self.definitions), self.outputs)

    def _program(
        self, kind: str, lanes: int, derive: Callable[[], _Derived], extra_inputs: tuple[str, ...] = ()
    ) -> Program:
        key = (kind, width_for(lanes))
        if key not in self._programs:
            with self._lock:
                if key not in self._programs:
                    outputs, definitions = derive()
                    inputs = self.states + extra_inputs
                    self._programs[key] = Program(inputs, self.constants, definitions, outputs, key[1])
        return self._programs[key]

    @cached_property
    def _one_sided(self) -> _Derived:
        of_state = dependents(self.states, self.definitions)
        of_time_alone = dependents([TIME], self.definitions) - of_state
        at_side = {name: symbol(f"{name}@side") for name in of_time_alone} | {TIME: symbol(SIDE)}

        def rewritten(expression: Expression) -> Expression:
            if expression.op in CONDITIONS and of_state.isdisjoint(expression.names()):
                return expression.substitute(at_side)
            return (
                Expression(expression.op, tuple(map(rewritten, expression.args)))
                if expression.args
                else expression
            )

        definitions = []
        for name, expression in self.definitions:
            if name in at_side:
                definitions.append((at_side[name].name, expression.substitute(at_side)))
            definitions.append((name, rewritten(expression)))
        return tuple(map(rewritten, self.outputs)), tuple(definitions)

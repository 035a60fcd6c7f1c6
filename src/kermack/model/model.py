"""The immutable model."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from kermack.errors import InputError, ModelError, quoted, suggestion, within
from kermack.model.changes import apply_changes, scenario_changes
from kermack.model.derivatives import Derivative, derivative_table, read_derivative, read_orders
from kermack.model.entries import read_expression, read_list, read_table, read_text
from kermack.model.evaluation import evaluate
from kermack.model.expression import TIME, Expression, negative, total
from kermack.model.flows import Flow, read_flows
from kermack.model.observed import DataSource, read_data_source
from kermack.model.parser import is_name, normalized
from kermack.model.quantities import Quantity, read_quantity
from kermack.model.timespan import TimeSpan, read_timespan
from kermack.model.values import Values, initial_name, sort_values

FORMAT = 1
MAX_COMPARTMENTS = 2000
MAX_SCENARIOS = 200
TABLES = (
    "model",
    "compartments",
    "parameters",
    "definitions",
    "flows",
    "equations",
    "new_infections",
    "derivative",
    "time",
    "scenarios",
    "data",
)
HEADER_KEYS = ("name", "description", "infected", "format")


@dataclass(frozen=True)
class Parsed:
    """A model's tables as the rest of the package reads them. Not part of the public interface."""

    compartments: Mapping[str, Quantity]
    parameters: Mapping[str, Quantity]
    definitions: Mapping[str, Expression]
    flows: tuple[Flow, ...]
    equations: Mapping[str, Expression]
    new_infections: Mapping[str, Expression]
    rates: tuple[Expression, ...]
    orders: tuple[Expression, ...]
    infected: tuple[str, ...]
    values: Values
    time: TimeSpan
    data: DataSource | None


class Model:
    """A compartmental model: immutable, and validated when made.

    The keywords are the tables of a model file, as dictionaries. `name`, `description` and
    `infected` may stand beside them, and `derivative` may be `Ordinary()` or `Caputo(order)`.
    """

    __slots__ = ("_parsed", "_tables", "derivative", "description", "name")
    name: str
    description: str
    derivative: Derivative
    _parsed: Parsed
    _tables: Mapping[str, Any]

    def __init__(self, **tables: Any) -> None:
        self._read(tables)
        with within("scenarios"):
            scenarios = read_table(self._tables.get("scenarios", {}))
            if len(scenarios) > MAX_SCENARIOS:
                raise ModelError(f"there are more than {MAX_SCENARIOS} scenarios; split the file")
        for name in scenarios:
            self.scenario(name)

    def _read(self, given: Mapping[str, Any]) -> None:
        tables = _plain(given)
        header = {key: tables.pop(key) for key in HEADER_KEYS if key in tables}
        for key in tables:
            if key not in TABLES:
                raise ModelError(
                    f"this version has no table {quoted(key)}; {suggestion(key, TABLES)}", (key,)
                )
        with within("model"):
            header = read_table(tables.get("model", {}), HEADER_KEYS) | header
            if header.get("format", FORMAT) != FORMAT:
                raise ModelError(f"this version reads format {FORMAT} only; upgrade kermack", ("format",))
            name, description = read_text(header, "name", "model"), read_text(header, "description")
        with within("derivative"):
            derivative = read_derivative(tables.get("derivative", {}))
        tables["model"] = header
        for attribute, value in {
            "name": name,
            "description": description,
            "derivative": derivative,
            "_parsed": _parse(tables, derivative),
            "_tables": {key: tables[key] for key in TABLES if tables.get(key, {}) != {}},
        }.items():
            object.__setattr__(self, attribute, value)

    @property
    def compartments(self) -> Mapping[str, float]:
        """The initial value of each compartment, in the order written."""
        nominal = self._parsed.values.nominal()
        return MappingProxyType({name: nominal[initial_name(name)] for name in self._parsed.compartments})

    @property
    def parameters(self) -> Mapping[str, float]:
        """The value of each parameter; at time 0 for those that change with time."""
        values = self._values_at(0.0)
        return MappingProxyType({name: values[name] for name in self._parsed.parameters})

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self._tables.get("scenarios", {}))

    def _orders(self) -> tuple[float, ...]:
        nominal = self._parsed.values.nominal()
        return tuple(float(evaluate(order, nominal)) for order in self._parsed.orders)

    def _values_at(self, time: float) -> dict[str, float]:
        """Every name's value at `time`, with the compartments at their initial values."""
        values = self._parsed.values.nominal() | dict(self.compartments) | {TIME: time}
        for name, expression in self._parsed.values.definitions:
            values[name] = float(evaluate(expression, values))
        return values

    def to_dict(self) -> dict[str, Any]:
        """The model's tables: `Model(**model.to_dict()) == model`."""
        return _plain(self._tables)

    def replace(self, /, **changes: Any) -> Model:
        """A changed copy. Each keyword is a table, or the name of a parameter or compartment.

        A table's entries are merged into the model's, and an entry set to `None` is removed;
        `derivative` is replaced whole. A new value keeps its parameter's distribution.
        """
        tables: dict[str, Any] = {}
        for key, change in _plain(changes).items():
            if key in self._parsed.parameters or key in self._parsed.compartments:
                table = "parameters" if key in self._parsed.parameters else "compartments"
                tables[table] = tables.get(table, {}) | {key: change}
            elif key in HEADER_KEYS:
                tables["model"] = tables.get("model", {}) | {key: change}
            elif key in TABLES:
                tables[key] = tables[key] | change if key in tables else change
            else:
                known = [*self._parsed.parameters, *self._parsed.compartments]
                remedy = suggestion(key, [*known, *TABLES], suggestion(key, known))
                raise InputError(f"the model has no parameter or compartment {quoted(key)}; {remedy}")
        return self._changed(tables)

    def scenario(self, name: str) -> Model:
        """The model with one of its `[scenarios]` applied."""
        if name not in self.scenarios:
            raise InputError(f"the model has no scenario {quoted(name)}; {suggestion(name, self.scenarios)}")
        try:
            entry = self._tables["scenarios"][name]
            changes = scenario_changes(entry, self._parsed.parameters, self._parsed.compartments)
            return self._changed(changes)
        except ModelError as error:
            inner = error.keys[1:] if error.keys[:1] in (("parameters",), ("compartments",)) else error.keys
            raise ModelError(error.problem, ("scenarios", name, *inner)) from None

    def _changed(self, changes: Mapping[str, Any]) -> Model:
        # Scenarios are checked again only when used: a change need not suit every one of them.
        tables = apply_changes(self._tables, changes)
        return Model(**tables) if "scenarios" in changes else _restore(tables)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Model cannot be changed; `replace` makes a changed copy")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        same_tables = isinstance(other, Model) and self._tables == other._tables
        return same_tables and hash(self) == hash(other)

    def __hash__(self) -> int:
        return hash((self.name, *self._parsed.compartments))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.to_dict(),)

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {', '.join(self._parsed.compartments)}; {self.derivative!r}>"


def _restore(tables: Mapping[str, Any]) -> Model:
    model = object.__new__(Model)
    model._read(tables)
    return model


def _plain(entry: Any, depth: int = 0) -> Any:
    """A deep copy in the types that TOML has."""
    if depth > 10:
        raise ModelError("tables are nested too deeply; see docs/model-file.md for their shape")
    if isinstance(entry, Derivative):
        entry = derivative_table(entry)
    if isinstance(entry, np.ndarray | np.generic):
        entry = entry.tolist()
    if isinstance(entry, Mapping):
        keys = [normalized(key) if isinstance(key, str) else key for key in entry]
        if len(set(keys)) < len(keys):
            keys = list(entry)  # Left for `read_table` to refuse, with the place.
        return {key: _plain(value, depth + 1) for key, value in zip(keys, entry.values(), strict=True)}
    if isinstance(entry, list | tuple):
        return [_plain(item, depth + 1) for item in entry]
    return os.fspath(entry) if isinstance(entry, os.PathLike) else entry


def _parse(tables: Mapping[str, Any], derivative: Derivative) -> Parsed:
    names = _declared_names(tables)
    states = list(tables["compartments"])
    with within("time"):
        time = read_timespan(tables.get("time", {}))

    def quantities(table: str) -> Mapping[str, Quantity]:
        read = {}
        for name, entry in tables.get(table, {}).items():
            with within(table, name):
                read[name] = read_quantity(entry, names, time)
        return MappingProxyType(read)

    compartments, parameters = quantities("compartments"), quantities("parameters")
    definitions = _expressions(tables, "definitions", names, names)
    equations = _expressions(tables, "equations", states, names)
    with within("flows"):
        flows = read_flows(tables.get("flows", {}), states, names)
    if not flows and not equations:
        raise ModelError(
            'nothing changes; add [flows] with a line such as `"S -> I" = "beta*S*I"`, or [equations]'
        )
    values = sort_values(compartments, parameters, definitions)
    with within("derivative"):
        orders = read_orders(derivative, states, names)
        _check_orders(orders, values.nominal())
    with within("data"):
        data = read_data_source(tables["data"], names) if "data" in tables else None
    with within("model", "infected"):
        infected = _read_infected(tables["model"].get("infected", []), states)
    terms = {name: [equations[name]] if name in equations else [] for name in states}
    for flow in flows:
        if flow.target:
            terms[flow.target].append(flow.rate)
        if flow.source:
            terms[flow.source].append(negative(flow.rate))
    return Parsed(
        compartments=compartments,
        parameters=parameters,
        definitions=definitions,
        flows=flows,
        equations=equations,
        new_infections=_expressions(tables, "new_infections", infected or states, names),
        rates=tuple(total(terms[name]) for name in states),
        orders=orders,
        infected=infected,
        values=values,
        time=time,
        data=data,
    )


def _declared_names(tables: Mapping[str, Any]) -> Collection[str]:
    declared: dict[str, str] = {}
    for table in ("compartments", "parameters", "definitions"):
        with within(table):
            for name in read_table(tables.get(table, {})):
                if not is_name(name) or len(name) > 100:
                    problem = (
                        f"{quoted(name)} is not a name; use up to 100 letters, digits and `_`, a letter first"
                    )
                elif name == TIME:
                    problem = "`t` is the time; choose another name"
                elif name in declared:
                    problem = f"{quoted(name)} is already in [{declared[name]}]; rename one of them"
                else:
                    declared[name] = table
                    continue
                raise ModelError(problem, (name,))
    count = len(tables.get("compartments", {}))
    if not count:
        raise ModelError("the model has no compartments; add [compartments] with a line such as `S = 990`")
    if count > MAX_COMPARTMENTS:
        raise ModelError(
            f"there are {count:,} compartments; the limit is {MAX_COMPARTMENTS:,}", ("compartments",)
        )
    return declared


def _expressions(
    tables: Mapping[str, Any], table: str, keys: Collection[str], names: Collection[str]
) -> Mapping[str, Expression]:
    read = {}
    with within(table):
        for key, entry in read_table(tables.get(table, {}), keys).items():
            with within(key):
                read[key] = read_expression(entry, names)
    return MappingProxyType(read)


def _check_orders(orders: Sequence[Expression], constants: Mapping[str, float]) -> None:
    for order in orders:
        if not set(order.names()) <= constants.keys():
            raise ModelError(
                "the order must stay constant; give a number or a constant parameter", ("order",)
            )
        if not 0 < (value := evaluate(order, constants)) <= 1:
            raise ModelError(f"the order is {value:g}; it must be above 0 and at most 1", ("order",))


def _read_infected(entry: object, compartments: Sequence[str]) -> tuple[str, ...]:
    listed = [normalized(str(name)) for name in read_list(entry)]
    for name in listed:
        if name not in compartments:
            raise ModelError(f"unknown compartment {quoted(name)}; {suggestion(name, compartments)}")
    return tuple(name for name in compartments if name in listed)

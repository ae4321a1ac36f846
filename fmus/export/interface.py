"""What an importer sees of a model: its variables, by value reference, with their roles in the terms of FMI."""

import functools
import math
import re
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import casadi as ca

from plantwire.blocks.errors import InputError
from plantwire.blocks.units import Unit
from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.dae.dependence import depends
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Detection
from plantwire.compose.flat.system import Variable
from plantwire.engine import requests
from plantwire.engine.native.codegen.columns import recorded

_NO_TEXT = re.compile(r"[\0-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


class Exposed(NamedTuple):
    """One variable of the FMU. Its value is `factor` times element `index` of the array `origin`.

    `origin`, `role` and `row` are those of `fmu_variable` in the C layer. A variable with a `start` can be set.
    """

    name: str
    declared: Variable
    origin: Literal["time", "point", "value", "rate", "indicator"]
    index: int  # type: ignore[assignment]
    factor: float = 1.0
    role: Literal["computed", "parameter", "state", "input", "slope"] = "computed"
    row: int = -1
    causality: str = "local"
    variability: str = "continuous"
    start: float | None = None

    @property
    def description(self) -> str:
        return plain(" ".join(self.declared.doc.split()))


class Interface:
    """`variables` are time, the states, their derivatives, all others by name, and last the event indicators.

    A parameter, input or state may have several names, but FMI lets only one have a start value: the shortest does.
    """

    def __init__(self, model: Model, time_unit: Unit, outputs: Iterable[str] | None) -> None:
        self.layout, self.model, self.time_unit = model.layout, model, time_unit
        self.time_scale = float(model.time_unit.convert(1.0, time_unit))
        self.free_inputs = [each for each in model.inputs if each.role == Role.INPUT]
        self.crossing_rows = model.events.detected(Detection.ZERO_CROSSING)
        self.parameters, self.unset = self._parameters()
        self._outputs = self._output_paths(outputs)
        self.variables = list(_named_apart(self._variables()))

    def references(self, **wanted: str) -> list[int]:
        """The value references of the variables whose fields have these values."""
        return [k for k, each in enumerate(self.variables) if all(getattr(each, a) == b for a, b in wanted.items())]

    @functools.cached_property
    def aliases(self) -> dict[int, int]:
        """For each alias of a settable variable, that variable's value reference. No output is an input's alias."""
        paths = {k: each.declared.path for k, each in enumerate(self.variables) if each.origin in ("point", "value")}
        settable = {path: k for k, path in paths.items() if path and self.variables[k].start is not None}
        return {
            k: first
            for k, path in paths.items()
            if (first := settable.get(path, k)) != k
            and (self.variables[k].causality, self.variables[first].causality) != ("output", "input")
        }

    def _parameters(self) -> tuple[list[float], set[str]]:
        """The values of p, and the inputs that have no default. FMI wants a start value for those too."""
        model = self.model
        requests.check_complete(model, model.defaults, range(len(self.free_inputs)))
        unset = {each.path: each for each in model.parameters if each.value is None}
        values = [
            _neutral(each) if each.path in unset else float(value)
            for each, value in zip(model.parameters, model.defaults, strict=True)
        ]
        return values, set(unset)

    def _output_paths(self, outputs: Iterable[str] | None) -> set[str]:
        model = self.model
        if outputs is not None:
            names = [outputs] if isinstance(outputs, str) else list(outputs)
            for name in filter(model.entries.__contains__, names):
                self._check_output(name)
            return set(requests.output_paths(model, names))
        paths = {path for path, entry in model.entries.items() if entry.variable.is_output}
        paths.update(requests.output_paths(model, model.block.experiment.plot) if model.block.experiment else ())
        return paths or {model.system.shortest_name(path) for path in model.state_paths}

    def _check_output(self, path: str) -> None:
        model = self.model
        if model.entry(path).variable.role in (Role.INPUT, Role.PARAMETER):
            raise InputError(f"{path} is an input or a parameter of the FMU, so it cannot be an output too")
        if path.endswith(")") and path not in (f"der({model.system.shortest_name(x.path)})" for x in model.states):
            raise InputError(
                f"{path} cannot be an output: an FMU has derivatives of states only, by their shortest names"
            )

    def _variables(self) -> Iterator[Exposed]:
        model = self.model
        named = {path: self._exposed(path) for path in sorted(model.entries)}
        time = Variable("time", Role.VARIABLE, self.time_unit)
        yield Exposed("_time" if "time" in named else "time", time, "time", 0, causality="independent")
        states = [self._state(row, named) for row in range(len(model.states))]
        yield from states
        for row, state in enumerate(states):
            names = {f"der({name})" for name in (state.name, state.declared.path)}
            rate = Exposed(f"der({state.name})", self._rate_of(state), "rate", row, 1 / self.time_scale)
            yield rate._replace(causality="output") if names & self._outputs else rate
        yield from named.values()
        inputs = {each.row: each for each in named.values() if each.role == "input"}
        for slope, row in sorted(model.input_slopes.items()):
            if row in inputs:
                place, factor = self.layout.first[Vec.U] + slope, 1 / self.time_scale
                name, declared = f"der({inputs[row].name})", self._rate_of(inputs[row])
                yield Exposed(name, declared, "point", place, factor, "slope", row, "input", start=0.0)
        for k, row in enumerate(self.crossing_rows):
            block, text, _ = model.events.conditions[row].origin
            declared = Variable("", Role.VARIABLE, doc=f"positive where a condition holds; {block}: {text}")
            yield Exposed(f"_indicator[{k + 1}]", declared, "indicator", k)

    def _state(self, row: int, named: dict[str, Exposed]) -> Exposed:
        """Take a state out of `named`. A state that the compiler made, such as a derivative, is named by number."""
        declared = self.model.states[row]
        found = named.pop(self.model.system.shortest_name(declared.path), None)
        made = Exposed(f"_state[{row + 1}]", declared._replace(doc=declared.path), "point", 1 + row)
        return (found or made)._replace(role="state")

    def _rate_of(self, variable: Exposed) -> Variable:
        unit = variable.declared.unit
        return Variable("", Role.DERIVATIVE, unit and unit / self.time_unit, doc=f"rate of change of {variable.name}")

    def _exposed(self, path: str) -> Exposed:
        model = self.model
        declared, vector, row, _ = model.entry(path)
        column, sign = recorded(self.model, path)
        exposed = Exposed(path, declared, "point", column, sign)
        if column < 0:
            exposed = exposed._replace(origin="value", index=-1 - column)
        is_first = self.model.system.shortest_name(declared.path) == path
        given = model.settable.get(path, -1) if is_first else -1
        if not is_first and declared.path in model.settable:
            doc = f"{declared.doc} (another name for {model.system.shortest_name(declared.path)})"
            exposed = exposed._replace(declared=declared._replace(doc=doc))
        if declared.role == Role.INPUT and is_first:
            return exposed._replace(role="input", row=row, causality="input", start=self._input_starts[row])
        exposed = exposed._replace(row=given, start=None if given < 0 else self.parameters[given])
        if declared.role == Role.PARAMETER:
            if given < 0:
                return exposed._replace(causality="calculatedParameter", variability="fixed")
            return exposed._replace(role="parameter", causality="parameter", variability="fixed")
        moves = self._values_move[row] if vector == Vec.V else vector in (Vec.X, Vec.Z, Vec.U)
        return exposed._replace(
            causality="output" if path in self._outputs else "local", variability="continuous" if moves else "discrete"
        )

    @functools.cached_property
    def _values_move(self) -> list[bool]:
        model = self.model
        return depends(model.equations.values, ca.vertcat(model.t, model.x, model.z, model.u))

    @functools.cached_property
    def _input_starts(self) -> list[float]:
        return [float(value) for value in self.model.evaluate(self.model.input_defaults, self.parameters)]


def plain(text: str) -> str:
    """Text without the characters that XML cannot hold, or that would break a line."""
    return _NO_TEXT.sub("\ufffd", text)


def _neutral(variable: Variable) -> float:
    """Zero, or else a number in the variable's range."""
    low, high = variable.low, variable.high
    candidates = (0.0, low, high, (low + high) / 2, low + variable.nominal, high - variable.nominal)
    return next(value for value in candidates if math.isfinite(value) and not variable.range_fault(value))


def _named_apart(variables: Iterable[Exposed]) -> Iterator[Exposed]:
    seen = set()
    for each in variables:
        name = plain(each.name)
        while name in seen:
            name += "_"
        seen.add(name)
        yield each._replace(name=name)

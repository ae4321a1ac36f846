"""`Law`: state a controller in CasADi's symbols, over those of a plant, and get it as a block."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import casadi as ca
import numpy as np

from plantwire.blocks import Input, InputError, ModelError, Output, discrete, param, var
from plantwire.blocks.errors import listing, outside_caller, suggest
from plantwire.blocks.introspection import set_source
from plantwire.blocks.variables import Declaration, Role, species_of
from plantwire.compose import Model
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import SX
from plantwire.compose.dae.start_point import start_point
from plantwire.compose.flat.system import Variable
from plantwire.library.designs.controller import Blueprint, Controller, DerivedController, Statement
from plantwire.library.designs.translation import Program

if TYPE_CHECKING:
    from plantwire.studies import ControlAffine

Limits = tuple[float | str | None, float | str | None]
_RESERVED = {"model", "term", *dir(DerivedController)}


class Law:
    """A builder for a controller. Its formulas are CasADi expressions, in the units and the time unit of the plant.

    They may use the symbols that the methods below return, and those of the plant's `Model`. Each state or input of the
    plant that they read becomes an input of the controller, and each parameter becomes its own, under `model`.
    Declarations take the keywords of their namesakes in `plantwire.blocks`. With `over` they give a column.
    """

    def __init__(self, model: Model) -> None:
        model.require_equations("a controller's design")
        self.model = model
        self._declarations: dict[str, Declaration] = {}
        self._own: dict[int, tuple[SX, str]] = {}
        self._plants: dict[int, tuple[SX, str]] = {}
        self._clocks: list[SX] = []
        self._drives: dict[str, str] = {}
        self._statements: list[Statement] = []
        self._results: list[SX] = []
        declared = [*model.layout.rows[Vec.START], *model.layout.rows[Vec.P]]
        self.stands_for(model.layout.symbols[declared, 0], [model.layout.variables[row].path for row in declared])

    @classmethod
    def over(cls, form: "ControlAffine") -> Self:
        """A law that may use the symbols of a plant's `control_affine` form."""
        law = cls(form.model)
        for key in "xuwpz":
            law.stands_for(getattr(form, key), form.names.get(key, []))
        return law

    def stands_for(self, symbols: SX, paths: Sequence[str]) -> None:
        """Say that symbols from elsewhere are the plant's variables or parameters with these paths, or "time"."""
        for symbol, path in zip(_rows(symbols), paths, strict=True):
            if path == "time" and path not in self.model.entries:
                self._clocks.append(symbol)
            else:
                self._plants[symbol.element_hash()] = symbol, path

    def measure(self, path: str) -> SX:
        """A symbol for any variable of the plant, which the controller reads instead of computing it."""
        symbol = ca.SX.sym(self.model.entry(path).variable.path)
        self.stands_for(symbol, [path])
        return symbol

    def param(self, name: str, default: Any, unit: str | None = None, **keywords: Any) -> SX:
        """A parameter of the controller, such as a gain."""
        return self._declare(name, param(unit, default=_listed(default), **keywords))

    def input(self, name: str, default: Any, unit: str | None = None, **keywords: Any) -> SX:
        """A free input, such as a set point. A run sets it in `params`, or drives it with `inputs`."""
        return self._declare(name, Input(unit, default=_listed(default), **keywords))

    def state(self, name: str, start: Any, unit: str | None = None, **keywords: Any) -> SX:
        """A state, whose rate `der` gives. `start` is numbers, or expressions such as measurements."""
        return self._started(name, var(unit, **keywords), start)

    def discrete(self, name: str, start: Any, unit: str | None = None, **keywords: Any) -> SX:
        """A variable that `every` and `when` set."""
        return self._started(name, discrete(unit, **keywords), start)

    def unknown(self, name: str, guess: Any, unit: str | None = None, **keywords: Any) -> SX:
        """A variable that the residuals of `solve` determine, all through a run."""
        return self._declare(name, var(unit, guess=_listed(guess), **keywords))

    def output(self, name: str, value: SX, unit: str | None = None, **keywords: Any) -> SX:
        """An output that shows a value, such as a storage function."""
        symbols = self._declare(name, Output(unit, **keywords))
        self._each("value", symbols, value)
        return symbols

    def drive(self, path: str, value: SX, *, limits: Limits | None = None) -> SX:
        """The output for an input of the plant. Its limits are the parameters NAME_min and NAME_max."""
        if path not in self.model.free_inputs:
            raise InputError(f"{self.model.name} has no free input {path!r}.{suggest(path, self.model.free_inputs)}")
        variable, name = self.model.entry(path).variable, self._free_name(path)
        ends = (None, None) if limits is None else tuple(limits) if isinstance(limits, Iterable) else ()
        if len(ends) != 2:
            raise InputError(f"the limits of {path} are a pair (low, high), not {limits!r}")
        low = -math.inf if ends[0] is None else variable.number(ends[0])
        high = math.inf if ends[1] is None else variable.number(ends[1])
        if low > high:
            raise InputError(f"the lower limit of {path}, {low:g}, is above the upper one, {high:g}")
        unit = self.model.unit(path) or None
        least = self.param(f"{name}_min", low, unit, doc=f"lowest value of {path}")
        most = self.param(f"{name}_max", high, unit, doc=f"highest value of {path}")
        self.require(least <= most, f"{name}_min must not be above {name}_max")
        self._drives[name] = path
        return self.output(name, ca.fmin(ca.fmax(value, least), most), unit, nominal=variable.nominal, doc=variable.doc)

    def der(self, states: SX, rates: SX) -> None:
        """Give states their rates of change."""
        self._each("rate", states, rates)

    def solve(self, residuals: SX) -> None:
        """Keep residuals at zero. There must be one for each `unknown`."""
        for each in _rows(residuals):
            self._say("zero", [], [each])

    def every(self, period: SX, targets: SX, values: SX, *, offset: SX = 0, after: SX | None = None) -> None:
        """At `offset + k * period`, set a column of discrete variables or states, at once or `after` a delay."""
        self._say("every", targets, [period, offset, *_rows(values), *([] if after is None else [after])])

    def when(self, condition: SX, targets: SX, values: SX, *, after: SX | None = None) -> None:
        """As a condition turns true, set a column of discrete variables or states."""
        self._say("when", targets, [condition, *_rows(values), *([] if after is None else [after])])

    def require(self, condition: SX, message: str) -> None:
        """Stop a run with this message as soon as the condition fails."""
        if not ca.SX(condition).is_one():
            self._say("require", [], [condition], message)

    def controller(self, report: Any = None) -> Controller:
        """The finished block."""
        results = ca.vcat(self.model.without_modes(self._results))
        for clock in self._clocks:
            results = ca.substitute(results, clock, self.model.t)
        own, read = list(self._own.values()), self._read(results)
        declarations, model = dict(self._declarations), {}
        measures: dict[str, str] = {}
        leaves = [path for _, path in own]
        first = self._first_values([path for _, path in read])
        for _, path in read:
            variable = self.model.entry(path).variable
            if variable.role == Role.PARAMETER:
                model[variable.path] = _copy_of(variable)
                leaves.append(f"model.{variable.path}")
                continue
            short = self.model.system.shortest_name(path)
            name = next((name for name, each in measures.items() if each == short), None)
            if name is None:
                name = self._free_name(short, declarations)
                unit, doc = self.model.unit(path) or None, f"{short} of the plant"
                declarations[name] = Input(unit, default=first[path], nominal=variable.nominal, doc=doc)
            measures[name] = short
            leaves.append(name)
        other_names = {name: path for name, path in self.model.system.published.items() if path in model}
        program = Program.of(ca.vcat([self.model.t, *(symbol for symbol, _ in own + read)]), results)
        plan = Blueprint(declarations, model, other_names, tuple(leaves), program, tuple(self._statements))
        wiring: dict[str, Any] = {"measures": measures, "drives": dict(self._drives)}
        wiring["time_unit"] = self.model.time_unit.text
        block = DerivedController(blueprint=plan, report=report, **wiring)
        set_source(block, outside_caller())  # messages point at the line that called the design
        return block

    def _read(self, results: SX) -> list[tuple[SX, str]]:
        """The plant's symbols that the formulas use, in the plant's order."""
        used = {each.element_hash(): each for each in ca.symvar(results)}
        known = {*self._own, *self._plants, self.model.t.element_hash()}
        if strange := [each.name() for key, each in used.items() if key not in known]:
            raise ModelError(f"the law uses {listing(strange)}, which is neither its own symbol nor the plant's")
        return [(symbol, self._signal(path)) for key, (symbol, path) in self._plants.items() if key in used]

    def _signal(self, path: str) -> str:
        """The path itself, or for one of the compiler's own variables, such as a table, a signal that carries it."""
        if not path.endswith(")"):
            return path
        value = self.model.expression(path)
        for name in self.model.entries:
            if ca.is_equal(self.model.expression(name), value):
                return name
        raise ModelError(f"the law reads {path}, which no variable of {self.model.name} carries. Give it one")

    def _first_values(self, paths: list[str]) -> dict[str, float | None]:
        """The plant's start values of some variables. They are the defaults of the controller's unconnected inputs."""
        model = self.model
        column = ca.vcat(model.without_modes([ca.SX(0, 1), *map(model.expression, paths)]))
        column = ca.substitute(column, model.u, model.input_defaults)
        values = start_point(model).of(column).elements()
        return {path: value if math.isfinite(value) else None for path, value in zip(paths, values, strict=True)}

    def _free_name(self, path: str, taken: Mapping[str, object] | None = None) -> str:
        name = flat_name(path)
        while name in _RESERVED or name in (taken or self._declarations):
            name += "_"
        return name

    def _declare(self, name: str, declaration: Declaration) -> SX:
        if name in self._declarations or name in _RESERVED or not name.isidentifier():
            raise ModelError(f"a law cannot name a variable {name!r}: that is taken, or is no Python name")
        self._declarations[name] = declaration
        paths = _paths(name, declaration)
        symbols = [ca.SX.sym(path) for path in paths]
        self._own |= {symbol.element_hash(): (symbol, path) for symbol, path in zip(symbols, paths, strict=True)}
        return ca.vcat([ca.SX(0, 1), *symbols])

    def _started(self, name: str, declaration: Declaration, start: Any) -> SX:
        if not isinstance(start, ca.SX):
            return self._declare(name, declaration.changed(value=_listed(start)))
        symbols = self._declare(name, declaration)
        self._each("start", symbols, start)
        return symbols

    def _each(self, kind: Any, symbols: SX, values: SX) -> None:
        for symbol, value in zip(_rows(symbols), _rows(values), strict=True):
            self._say(kind, symbol, [value])

    def _say(self, kind: Any, targets: SX, values: Sequence[SX], message: str = "") -> None:
        keys = [each.element_hash() for each in _rows(targets)]
        if not all(key in self._own for key in keys):
            raise ModelError(f"a law can set its own variables only, not {targets}")
        rows = range(len(self._results), len(self._results) + len(values))
        self._results += map(ca.SX, values)
        self._statements.append(Statement(kind, tuple(self._own[key][1] for key in keys), tuple(rows), message))


def flat_name(path: str) -> str:
    """A dotted path as the name of a controller's signal: reactor.S1 is reactor_S1."""
    return re.sub(r"\W", "_", path)


def _paths(name: str, declaration: Declaration) -> list[str]:
    over = declaration.payload.over
    return [name] if over is None else [f"{name}.{each.name}" for each in species_of(over)]


def _rows(column: Any) -> list[SX]:
    dense = ca.densify(ca.vec(ca.vcat([ca.SX(0, 1), *column]) if isinstance(column, list | tuple) else ca.SX(column)))
    return [dense[row] for row in range(dense.numel())]


def _listed(value: Any) -> Any:
    if isinstance(value, ca.DM):
        value = value.full().ravel() if value.numel() != 1 else float(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _copy_of(variable: Variable) -> Declaration:
    ends = zip((("ge", "gt"), ("le", "lt")), variable.open_ends, (variable.low, variable.high), strict=True)
    limits: dict[str, Any] = {words[is_open]: end for words, is_open, end in ends if math.isfinite(end)}
    default: Any = variable.value
    return param(variable.unit.text if variable.unit else None, default=default, doc=variable.doc, **limits)

"""A compiled plant: its DAE, with the block and the flat system that it came from."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from plantwire.blocks.block import Block
from plantwire.blocks.errors import InputError, Source, suggest, warn_user
from plantwire.blocks.functions import Series
from plantwire.blocks.introspection import source_of
from plantwire.blocks.units import Unit
from plantwire.blocks.variables import Role
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import SX, Array, Dae
from plantwire.compose.dae.start_point import given_values, start_point
from plantwire.compose.flat.system import OpaquePart, System


class CasadiDae(dict[str, SX]):
    """CasADi's own form, ready for `casadi.integrator`.

    `names`, `defaults`, `nominals` and `ranges` (the lower and the upper ends) have an entry for x, z, p and u.
    `outputs` has each variable of the plant by its path, as an expression in the DAE's symbols.
    These are attributes and not keys, since CasADi refuses a key that it does not know.
    """

    names: dict[str, list[str]]
    defaults: dict[str, Array]
    nominals: dict[str, Array]
    ranges: dict[str, tuple[Array, Array]]
    outputs: Mapping[str, SX]

    def __getattr__(self, key: str) -> SX:
        if key not in self:
            raise AttributeError(key)
        return self[key]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Dae):
    """A compiled plant. `dae`, `graph` and `unit` are for users; the rest is what the engines read."""

    block: Block
    params: Mapping[str, object]  # what `flatten` was given
    system: System

    @property
    def time_unit(self) -> Unit:
        return self.system.time_unit

    @property
    def source(self) -> Source:
        return source_of(self.block)

    @property
    def graph(self) -> Any:
        """The `networkx.MultiDiGraph` of the top block's parts and connections."""
        return self.system.graph

    @property
    def opaque(self) -> tuple[OpaquePart, ...]:
        """The parts that have no equations, such as imported FMUs. What they give is among `u`."""
        return self.system.opaque

    def require_equations(self, purpose: str) -> None:
        """Refuse a plant with an opaque part, for a purpose (such as "linearisation") that needs all its equations."""
        for prefix, inside, _ in self.opaque:
            part = f"{prefix[:-1]} is" if prefix else "it is"
            fault = f"{purpose} needs the plant's equations, but {part} {inside.origin}, whose inside is opaque"
            raise InputError(f"{self.name}: {fault}. It can be simulated; for more, use a native block")

    @functools.cached_property
    def free_inputs(self) -> dict[str, int]:
        """The rows of `u` that a run may drive, by path, published names too."""
        rows = {each.path: row for row, each in enumerate(self.inputs) if each.role == Role.INPUT}
        return rows | {name: rows[path] for name, path in self.system.published.items() if path in rows}

    @functools.cached_property
    def settable(self) -> dict[str, int]:
        """The rows of `p` by path, published names too. A variable's path means its start value or its default."""
        rows = {each.path: row for row, each in enumerate(self.parameters)}
        return rows | {name: rows[path] for name, path in self.system.published.items() if path in rows}

    @functools.cached_property
    def state_paths(self) -> list[str]:
        """The states as a user knows them: where the compiler has made `amount(c)` a state in place of c, that is c."""
        former = {f"amount({path})": path for path in (self.system.variables[i].path for i in self.system.implicit)}
        return [former.get(each.path, each.path) for each in self.states]

    @functools.cached_property
    def mixtures(self) -> tuple[int, ...]:
        """The rows of z that are stream variables in a loop of junctions.

        When a flow reverses, the mixture at a junction changes almost instantly, so error control on these rows would
        force tiny steps, although no mass is carried at zero flow. They follow uniquely from the flows, so the engines
        leave them out of the error control and solve for them after each step.
        """
        variables, roles = self.system.variables, (Role.STREAM, Role.IN_STREAM)
        aliases = self.system.aliases.items() if self.algebraics else ()
        streams = {variables[kept].path for index, (kept, _) in aliases if variables[index].role in roles}
        rows = [row for row, each in enumerate(self.algebraics) if each.role in roles or each.path in streams]
        rows = [row for row in rows if not self.algebraics[row].is_gate]
        return tuple(rows) if rows and ca.is_linear(self.equations.alg, self.z[rows]) else ()

    def unit(self, path: str) -> str:
        """The unit of a variable or a parameter as it was written; empty where it has none."""
        unit = self.entry(path).variable.unit
        return unit.text if unit else ""

    @functools.cached_property
    def dae(self) -> CasadiDae:
        """The DAE (t, x, z, p, u, ode, alg), as it holds between events. Discrete variables are among `u`.

        Conditions and series are written out here, so the DAE is complete, but its integrator sees no event.
        """
        self.require_equations("the DAE")
        ode, alg = self.written_out([self.equations.ode, self.equations.alg])
        given = [row for row in range(len(self.inputs)) if row not in self._tables]
        declared = [row for row, each in enumerate(self.parameters) if each.role == Role.PARAMETER]
        u = ca.vertcat(self.u[given, 0], self.d)
        dae = CasadiDae(t=self.t, x=self.x, z=self.z, p=self.p[declared, 0], u=u, ode=ode, alg=alg)
        layout, rows = self.layout, self.layout.rows
        groups = {"x": [*rows[Vec.X]], "z": [*rows[Vec.Z]], "p": [rows[Vec.P][row] for row in declared]}
        groups["u"] = [*(rows[Vec.U][row] for row in given), *rows[Vec.D]]
        dae.names = {key: [layout.variables[row].path for row in group] for key, group in groups.items()}
        dae.nominals = {key: layout.nominal[group] for key, group in groups.items()}
        dae.ranges = {key: (layout.low[group], layout.high[group]) for key, group in groups.items()}
        dae.outputs = _Outputs(self)
        point = start_point(self) if self.initial.free or self.delays else None
        if point and not point.is_solved:
            warn_user(f"{self.name}: the initial equations were not solved, so dae.defaults holds guesses")
        first = point.values if point else given_values(self, self.defaults)
        dae.defaults = {key: first[group] for key, group in groups.items()}
        return dae

    def written_out(self, expressions: Sequence[SX]) -> list[SX]:
        """The expressions with each condition as its comparison, and each series as a formula of the time."""
        result, tables = self.without_modes(expressions), self._tables
        return ca.substitute(result, [self.u[list(tables), 0]], [ca.vcat(list(tables.values()))]) if tables else result

    @functools.cached_property
    def _tables(self) -> dict[int, SX]:
        """The formula of each series and of its slopes, by row of u."""
        tables = {row: _formula(rows, self.t) for row, rows in self.series.items()}
        for row, of in sorted(self.input_slopes.items()):
            if of in tables:
                tables[row] = ca.densify(ca.jacobian(tables[of], self.t))
        return tables

    def __copy__(self) -> "Model":
        """A shallow copy shares the symbols. Without this, `copy.copy` would pickle the model and compile it again."""
        twin = object.__new__(Model)
        vars(twin).update(vars(self))
        return twin

    def __repr__(self) -> str:
        return (
            f"<Model {self.name}: {len(self.states)} states, {len(self.algebraics)} algebraic unknowns, "
            f"{len(self.discretes)} discrete variables, {len(self.events.actions)} actions>"
        )


@dataclass(frozen=True, eq=False)
class _Outputs(Mapping[str, SX]):
    """The plant's variables as expressions. Each is made on demand, since a large plant has many thousands."""

    model: Model

    def __getitem__(self, path: str) -> SX:
        if path not in self.model.entries:
            raise KeyError(f"{self.model.name} has no variable {path!r}.{suggest(str(path), self)}")
        return self.model.written_out([self.model.expression(path)])[0]

    def __iter__(self) -> Iterator[str]:
        return iter(self.model.entries)

    def __len__(self) -> int:
        return len(self.model.entries)


def _formula(rows: Series, t: SX) -> SX:
    """A series as an expression of the time."""
    result = ca.SX(rows.values[0])
    for (start, value), (end, following) in itertools.pairwise(zip(rows.times, rows.values, strict=True)):
        if end > start:
            slope = 0 if rows.hold else (following - value) / (end - start)
            result = ca.if_else(t >= start, value + slope * (t - start), result)
    return ca.if_else(t >= rows.times[-1], rows.values[-1], result)

"""Templates: the flat contents of one block class with one set of options, numbered from zero.

Each template is made once. A parent takes a copy for each instance, with the numbers shifted and the paths prefixed.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from plantwire.blocks.errors import Source, users_line
from plantwire.blocks.units import Unit
from plantwire.blocks.variables import Role
from plantwire.compose.flat.forms import Form, Formula
from plantwire.compose.flat.system import OpaquePart, Origin, Statements, Variable, made
from plantwire.compose.frontend.units.dimensions import UnitCheck
from plantwire.compose.frontend.units.temperatures import Relation


class PortInstance(NamedTuple):
    """A port's variables are those of its template, from number `base` on."""

    path: str
    base: int
    template: "Template"


class Joint(NamedTuple):
    """Two connected ports. An end is `outside` where the port belongs to the block that states the connection."""

    ports: tuple[str, str]
    outside: tuple[bool, bool]
    origin: Origin


class Wire(NamedTuple):
    """A signal from one variable to another."""

    source: int
    target: int
    origin: Origin


class PendingValue(NamedTuple):
    """A value given as an expression, waiting for the block whose parameters it is made of."""

    target: int
    attribute: str
    expr: Any
    source: Source | None


class OpenCheck(NamedTuple):
    """The unit check of the block at `path`, with those of its variables that have no unit, counted from `base`."""

    path: str
    base: int
    check: UnitCheck
    unitless: list[int]


@dataclass(eq=False)
class Template:
    """Variables and statements of a block and all that is inside it. Connections are not yet equations."""

    root: str = ""  # what its origins' paths start with: the name of a whole plant, and nothing for a part
    graph: Any = None
    variables: list[Variable] = field(default_factory=list)
    statements: Statements = field(default_factory=Statements)
    index: dict[str, int] = field(default_factory=dict)  # by path, published names too
    vectors: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the names of each vector's elements
    ports: dict[str, PortInstance] = field(default_factory=dict)  # by path, published names too
    derived: dict[tuple[str, int], int] = field(default_factory=dict)  # (role, of) to a variable of the compiler's own
    carriers: dict[int, int] = field(default_factory=dict)  # a stream variable to its flow
    joints: list[Joint] = field(default_factory=list)
    wires: list[Wire] = field(default_factory=list)
    bindings: list[PendingValue] = field(default_factory=list)
    shared_units: list[tuple[int, int]] = field(default_factory=list)
    met_units: list[tuple[int, Unit]] = field(default_factory=list)
    checks: list[OpenCheck] = field(default_factory=list)
    temperatures: list[Relation] = field(default_factory=list)
    opaque: list[OpaquePart] = field(default_factory=list)

    def declare(self, variable: Variable) -> int:
        """Add a variable, and return its number."""
        self.variables.append(variable)
        if variable.path:
            self.index[variable.path] = len(self.variables) - 1
        return len(self.variables) - 1

    def derive(self, role: Role, of: int) -> int:
        """The "derivative", "in_stream" or "pre" of a variable, added on first use."""
        if (role, of) not in self.derived:
            origin = self.variables[of]
            self.derived[role, of] = self.declare(
                Variable("", role, origin.unit, of=of, source=origin.source, nominal=origin.nominal)
            )
        return self.derived[role, of]

    def include(self, name: str, part: "Template", made_at: Source | None) -> int:
        """Add a copy of a part's template under a name, and return the number of its first variable."""
        base, prefix, owner = len(self.variables), name + ".", f"{self.root}.{name}"

        def formula(form: Form, slots: tuple[int, ...]) -> Formula:
            return made(Formula, (form, tuple([slot + base for slot in slots])))

        def origin(at: Origin) -> Origin:
            return made(Origin, (owner + at.block, at.text, users_line(at.source, made_at)))

        lines = {source: users_line(source, made_at) for source in {each.source for each in part.variables}}
        for each in part.variables:
            path, role, unit, value, guess, of, source = each[:7]
            value = formula(*value) if type(value) is Formula else value
            guess = formula(*guess) if type(guess) is Formula else guess
            head = (path and prefix + path, role, unit, value, guess, of if of < 0 else of + base, lines[source])
            self.variables.append(made(Variable, head + each[7:]))
        self.statements.include(part.statements, formula, lambda index: (index + base, 1), origin)
        self.index.update({prefix + path: index + base for path, index in part.index.items()})
        self.vectors.update({prefix + path: names for path, names in part.vectors.items()})
        for path, port in part.ports.items():
            self.ports[prefix + path] = PortInstance(prefix + port.path, port.base + base, port.template)
        self.derived.update({(role, of + base): index + base for (role, of), index in part.derived.items()})
        self.carriers.update({stream + base: flow + base for stream, flow in part.carriers.items()})
        self.joints += [Joint((prefix + a, prefix + b), outside, origin(at)) for (a, b), outside, at in part.joints]
        self.wires += [Wire(source + base, target + base, origin(at)) for source, target, at in part.wires]
        self.bindings += [each._replace(target=each.target + base) for each in part.bindings]
        self.shared_units += [(a + base, b + base) for a, b in part.shared_units]
        self.met_units += [(index + base, unit) for index, unit in part.met_units]
        self.checks += [made(OpenCheck, (f".{name}{each.path}", each.base + base, *each[2:])) for each in part.checks]
        self.temperatures += [each.shifted(base) for each in part.temperatures]
        self.opaque += [each._replace(prefix=prefix + each.prefix) for each in part.opaque]
        return base

    def publish(self, name: str, path: str) -> bool:
        """Give a variable, a vector, a port or a part a second name; False where the path leads to nothing."""
        if path in self.index:
            self.index[name] = self.index[path]
            return True
        if path in self.vectors:
            self.vectors[name] = self.vectors[path]
            self.index.update({f"{name}.{each}": self.index[f"{path}.{each}"] for each in self.vectors[path]})
            return True
        before = len(self.index)
        tables: tuple[dict[str, Any], ...] = (self.index, self.vectors, self.ports)
        for table in tables:
            inside = [key for key in table if key == path or key.startswith(path + ".")]
            table.update({name + key[len(path) :]: table[key] for key in inside})
        return len(self.index) > before

    def members(self, path: str) -> dict[str, int]:
        """The variable at a path (under the name ""), or a vector's elements by name; empty where there is neither."""
        if path in self.index:
            return {"": self.index[path]}
        return {name: self.index[f"{path}.{name}"] for name in self.vectors.get(path, ())}

"""The balance audit: what went into each block of a run, what came out, and what stayed."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from plantwire.blocks import Block, InputError, Species, actual_stream, der, quantity, var
from plantwire.blocks.errors import listing, suggest
from plantwire.blocks.expressions import Expr
from plantwire.blocks.introspection import follow, options_of, parts_of
from plantwire.blocks.units import parse_unit
from plantwire.compose import Flowsheet, flatten
from plantwire.compose.frontend.tracing import trace
from plantwire.compose.graphs import name_of
from plantwire.engine import simulate
from plantwire.library.equipment.reactors import BatchReactor
from plantwire.library.equipment.vessel import Vessel
from plantwire.library.media.medium import Conserved, Medium
from plantwire.library.ports import Gas, Liquid

_VOLUME = Conserved("volume", "m3", {"volume": 1})
_ROOT = "plant"
_SLACK = 20  # a factor on the tolerances, which bound the error of one step and not of a run


@dataclass(frozen=True)
class Balance:
    """One conserved quantity of one block over a run. Each port counts as inflow or outflow by its net amount."""

    block: str
    quantity: str
    unit: str
    inflow: float
    outflow: float
    accumulated: float
    tolerance: float

    @property
    def leak(self) -> float:
        """What is not accounted for: positive where it vanished, negative where it came from nothing."""
        return self.inflow - self.outflow - self.accumulated

    @property
    def closes(self) -> bool:
        """Whether the leak is within the solver's tolerance."""
        return abs(self.leak) <= self.tolerance


@dataclass(frozen=True)
class Audit:
    """The balances of a run. `audit["digester", "COD"]` is a block's, and `audit["COD"]` the whole plant's."""

    plant: str
    balances: tuple[Balance, ...]

    @property
    def leaks(self) -> tuple[Balance, ...]:
        """The balances that do not close. The whole plant's is among them only where no block explains it."""
        found = [each for each in self.balances if not each.closes]
        explained = {each.quantity for each in found if each.block}
        return tuple(each for each in found if each.block or each.quantity not in explained)

    @property
    def ok(self) -> bool:
        """Whether every balance closes."""
        return not self.leaks

    def __getitem__(self, key: str | tuple[str, str]) -> Balance:
        block, name = ("", key) if isinstance(key, str) else key
        rows = {each.quantity: each for each in self.balances if each.block == block}
        if not rows:
            hint = suggest(block, {each.block for each in self.balances})
            raise InputError(f"the audit has no block {block!r}.{hint}")
        if name not in rows:
            raise InputError(f"{block or self.plant} has no balance of {name!r}, only of {listing(rows)}")
        return rows[name]

    def to_frame(self) -> Any:
        """The balances as a pandas DataFrame. The whole plant has an empty `block`."""
        import pandas

        return pandas.DataFrame([asdict(each) | {"leak": each.leak, "closes": each.closes} for each in self.balances])

    def __str__(self) -> str:
        names = [(each.block or self.plant, f"{each.quantity} ({each.unit})") for each in self.balances]
        a, b = (max(map(len, column)) for column in zip(*names, ("block", "quantity"), strict=True))
        lines = [f"{'block':{a}}  {'quantity':{b}}{'in':>14}{'out':>14}{'accumulated':>14}{'leak':>11}"]
        for (block, what), each in zip(names, self.balances, strict=True):
            amounts = f"{each.inflow:14.7g}{each.outflow:14.7g}{each.accumulated:14.7g}{each.leak:11.2g}"
            lines.append(f"{block:{a}}  {what:{b}}{amounts}")
        for each in self.leaks:
            verb = "loses" if each.leak > 0 else "makes"
            lines.append(f"{each.block or self.plant} {verb} {abs(each.leak):.6g} {each.unit} of {each.quantity}.")
        if any(each.block for each in self.leaks):
            lines.append("A block that does so on purpose says it in holdup(), supply() or removal().")
        elif self.leaks:
            lines.append("Each block closes, so two of them count the content of a species differently.")
        return "\n".join(lines if self.leaks else [*lines, "All balances close."])


class _Entry(NamedTuple):
    """An amount of each species (and "volume") in a block's account, as variables of the audited plant."""

    block: str
    kind: str  # "port", "supply", "removal" or "holdup"
    medium: Medium
    paths: Mapping[str, str]


def audit(
    block: Block,
    *,
    stop: float | str | None = None,
    params: Mapping[str, Any] | None = None,
    inputs: Any = None,
    rtol: float = 1e-6,
    atol: float = 1e-8,
    engine: str = "native",
) -> Audit:
    """Run a plant as `simulate` does, and balance the volume and each conserved quantity of its media, block by block.

    The flows through all ports are integrated along with the plant. A block of your own may define `holdup()`, the
    amounts that it stores, and `supply()` and `removal()`, the rates at which they come and go other than through a
    port. Each is a dict by species and "volume".
    """
    model = flatten(block, params=params)
    if stop is None and block.experiment is None:
        raise InputError(f"{model.name} has no experiment of its own, so the audit needs stop=...")
    books = _Books(block, model.time_unit.text if model.system.takes_bare_times else None)
    if not books.entries:
        raise InputError(f"{model.name} has no block with a Liquid port or a holdup(), so there is nothing to balance")
    end = block.experiment.stop if stop is None and block.experiment else stop
    result = simulate(
        books.sheet,
        stop=end,
        step=end,
        params={f"{_ROOT}.{path}": value for path, value in (params or {}).items()},
        inputs=inputs,
        outputs=[*(path for entry in books.entries for path in entry.paths.values()), *books.contents],
        rtol=rtol,
        atol=atol,
        engine=engine,
    )
    return Audit(model.name, tuple(_balances(books, result, rtol, atol)))


class _Books:
    """A plant around the audited one, with a variable for each amount that the balances need."""

    def __init__(self, block: Block, time_unit: str | None) -> None:
        self.sheet = Flowsheet(f"audit of {name_of(block)}", time_unit=time_unit)
        self.entries: list[_Entry] = []
        self.contents: list[str] = []
        self._tables: dict[tuple[str, Conserved], dict[str, str | float]] = {}
        template = trace(block, name_of(block), {})[0]
        # A port that is also connected inside its block only passes the flow on to a part, so it is not counted.
        relayed = {port for joint in template.joints for port, own in zip(*joint[:2], strict=True) if own}
        parts = list(_walk("", self.sheet.add(_ROOT, block)))
        self._reacting = {path: part for path, part in parts if isinstance(part, Vessel) and part.reacts}
        for path, part in parts:
            ports = [follow(part, name) for name, _ in parts_of(part) if f"{path}.{name}".lstrip(".") not in relayed]
            self._open(path, part, [port for port in ports if isinstance(port, Liquid | Gas)])
        self.tables = [
            {each: self._table(entry, each) for each in (_VOLUME, *entry.medium.conserved)} for entry in self.entries
        ]

    def _open(self, path: str, block: Block, ports: list[Liquid | Gas]) -> None:
        liquids = [_as_medium(port.medium) for port in ports if isinstance(port, Liquid)]
        own = options_of(block).get("medium")
        medium = own if isinstance(own, Medium) else next(iter(liquids), Medium("none"))
        for port in ports:
            if isinstance(port, Liquid):
                carried, c = _as_medium(port.medium), actual_stream(port.c)
                rates = {"volume": port.q} | {name: port.q * c[name] for name in carried.names}
                self._enter(path, "port", carried, rates)
            else:
                y = actual_stream(port.y)
                rates = {gas.dissolved: port.n * y[gas.name] * quantity(gas.per_kmol) for gas in medium.gases}
                self._enter(path, "port", medium, rates)
        for kind in ("supply", "removal", "holdup"):
            if callable(getattr(type(block), kind, None)) and (amounts := getattr(block, kind)()):
                medium.check(set(amounts) - {"volume"}, f"{path}.{kind}()")
                self._enter(path, kind, medium, amounts)

    def _enter(self, block: str, kind: str, medium: Medium, values: Mapping[str, Expr]) -> None:
        name = f"{kind}{len(self.entries)}"
        over = [each for each in (Species("volume", "1"), *medium) if each.name in values]
        amounts = self.sheet.add(name, var("m3", over=over, start=None if kind == "holdup" else 0))
        self.sheet.state([(amounts if kind == "holdup" else der(amounts))[key] == values[key] for key in values])
        self.entries.append(_Entry(block, kind, medium, {key: f"{name}.{key}" for key in values}))

    def _table(self, entry: _Entry, conserved: Conserved) -> dict[str, str | float]:
        """The content of each species: a number, or the path of a variable that follows a reactor's parameters."""
        if not callable(conserved.contents):
            return dict(conserved.contents)
        sharing = [path for path, vessel in self._reacting.items() if conserved in vessel.medium.conserved]
        # Take the parameters from the nearest reactor of this medium: for a headspace, that is its own digester.
        owner = max(
            sharing,
            key=lambda path: (self._reacting[path].medium is entry.medium, f"{entry.block}.".startswith(f"{path}.")),
            default=None,
        )
        if owner is None:
            return dict(conserved.contents(_Defaults(entry.medium)))
        if (owner, conserved) not in self._tables:
            name, contents = f"content{len(self._tables)}", conserved.contents(self._reacting[owner].kinetics)
            values = self.sheet.add(name, var(over=list(contents)))
            self.sheet.state([values[key] == content for key, content in contents.items()])
            self._tables[owner, conserved] = {key: f"{name}.{key}" for key in contents}
            self.contents += [f"{name}.{key}" for key in contents]
        return self._tables[owner, conserved]


class _Defaults:
    """The default values of a medium's parameters, as attributes."""

    def __init__(self, medium: Medium) -> None:
        self._model = flatten(BatchReactor(medium=medium))

    def __getattr__(self, name: str) -> float:
        model = self._model
        return float(model.function("value", [model.expression(name)])(0, 0, 0, model.defaults, 0, 0, 0))


def _walk(path: str, block: Block) -> Iterator[tuple[str, Block]]:
    """A block and all inside it, by path."""
    yield path, block
    for name, part in parts_of(block):
        if isinstance(part, Block):
            yield from _walk(f"{path}.{name}".lstrip("."), follow(block, name))


def _as_medium(species: Any) -> Medium:
    return species if isinstance(species, Medium) else Medium("unnamed", tuple(species))


class _Term(NamedTuple):
    """The amount of one conserved quantity that an entry gained, and the solver's uncertainty in it."""

    entry: _Entry
    amount: float
    error: float


def _balances(books: _Books, result: Any, rtol: float, atol: float) -> Iterator[Balance]:
    accounts: dict[tuple[str, str, str], list[_Term]] = defaultdict(list)
    units: dict[str, list[str]] = defaultdict(list)
    for entry, tables in zip(books.entries, books.tables, strict=True):
        nominals = {each.name: each.nominal or 1.0 for each in entry.medium}
        for conserved, table in tables.items():
            unit, factor = _common_unit(units[conserved.name], conserved.unit)
            amount = error = 0.0
            for name in sorted(table.keys() & entry.paths.keys()):
                content, values = table[name], result[entry.paths[name]]
                weight = factor * (result[content][0] if isinstance(content, str) else content)
                amount += weight * (values[-1] - values[0])
                error += abs(weight) * (rtol * (abs(values[0]) + abs(values[-1])) + atol * nominals.get(name, 1.0))
            term = _Term(entry, float(-amount if entry.kind == "removal" else amount), _SLACK * float(error))
            owners = {entry.block} if entry.kind == "port" else {entry.block, ""}
            for owner in owners if error else ():
                accounts[owner, conserved.name, unit].append(term)
    for owner, name, unit in accounts:
        if owner and (other := next((u for u in units[name] if u != unit and (owner, name, u) in accounts), None)):
            raise InputError(
                f"{owner} joins media that count {name} in {unit} and in {other}, which cannot be converted. Give both "
                "Conserved units that can, such as kg N and kmol N, or different names"
            )
    for key, terms in sorted(accounts.items(), key=lambda item: not item[0][0]):
        passing = [each for each in terms if each.entry.kind != "holdup"]
        flows = [each.amount for each in passing] if key[0] else _across_the_boundary(passing)
        yield Balance(
            *key,
            inflow=math.fsum(each for each in flows if each > 0),
            outflow=math.fsum(-each for each in flows if each < 0),
            accumulated=math.fsum(each.amount for each in terms if each.entry.kind == "holdup"),
            tolerance=math.fsum(each.error for each in terms),
        )


def _common_unit(known: list[str], unit: str) -> tuple[str, float]:
    """The first of the `known` units that `unit` converts to, and the factor. If there is none, `unit` is added."""
    for each in known:
        with contextlib.suppress(InputError):
            return each, 1.0 if each == unit else parse_unit(unit).conversion(parse_unit(each))[0]
    known.append(unit)
    return unit, 1.0


def _across_the_boundary(terms: list[_Term]) -> list[float]:
    """The flows across the plant's boundary. One from a block to its own part, such as a headspace, stays inside."""
    removing = {entry.block for entry, _, _ in terms if entry.kind == "removal"}
    flows: dict[tuple[str, str], float] = defaultdict(float)
    for entry, amount, _ in terms:
        parent = entry.block.rpartition(".")[0]
        handed_on = entry.kind == "supply" and entry.block and parent in removing
        flows[(parent, "removal") if handed_on else (entry.block, entry.kind)] += amount
    return list(flows.values())

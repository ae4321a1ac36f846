"""The C sources of an FMU: the engine's runtime, the FMI layer, the model, and tables that describe it to the layer."""

import functools
import hashlib
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca

from plantwire.blocks.errors import listing, located
from plantwire.blocks.units import Unit
from plantwire.compose.dae.model import Check
from plantwire.compose.flat.forms import column_of
from plantwire.compose.flat.system import Variable
from plantwire.engine.native.codegen.loops import looped_function, rolled
from plantwire.engine.native.codegen.source import Source
from plantwire.engine.native.codegen.statements import array, function, parameters, statements
from plantwire.engine.native.codegen.tape import Tape, literal
from plantwire.engine.native.toolchain import RUNTIME
from plantwire.fmus.export.interface import Interface, plain

LAYER = Path(__file__).resolve().parent.parent / "layer"

MODEL, TABLES = "plant.c", "plant_tables.c"


class Sources(NamedTuple):
    """Files by name, and a token that changes whenever one of them does."""

    files: dict[str, bytes]
    token: str
    size: int  # of the model's y


def sources(source: Source, interface: Interface, fmi: int, rtol: float, atol: float) -> Sources:
    """All that an importer needs, besides the standard's own headers."""
    files = _written_by_hand() | {MODEL: source.text().encode()}
    tables = _Tables(source, interface)
    parts, fields = tables.parts(), tables.fields | {"rtol": literal(rtol), "atol": literal(atol)}
    whole = hashlib.sha256(b"".join(files.values()) + repr((parts, fields)).encode())
    token = f"{{{uuid.UUID(bytes=whole.digest()[:16])}}}"
    lines = "".join(f"    .{name} = {value},\n" for name, value in (fields | {"token": quoted(token)}).items())
    files[TABLES] = "\n".join([*parts, f"const fmu_description fmu_exported = {{\n{lines}}};\n"]).encode()
    other = f"fmi{5 - fmi}"
    kept = {name: text for name, text in files.items() if not name.startswith(other)}
    return Sources(kept, token, source.layout.y.numel())


def quoted(text: str) -> str:
    """A string in C. Each byte that could mean something to the compiler is written as a number."""
    escaped = re.sub(rb"[^-\w .,:;=+<>()\[\]{}']", lambda m: b"\\%03o" % m[0][0], plain(text).encode())
    return f'"{escaped.decode()}"'


@functools.cache
def _written_by_hand() -> dict[str, bytes]:
    paths = sorted([*RUNTIME.glob("*.[ch]"), *LAYER.glob("fm*.[ch]")], key=lambda path: path.name)
    return {path.name: path.read_bytes().replace(b"\r\n", b"\n") for path in paths}


class _Tables:
    def __init__(self, source: Source, interface: Interface) -> None:
        self.source, self.interface, self.model = source, interface, interface.model
        self.shown: list[Any] = []
        self.fields: dict[str, object] = {
            "model": "&pw_compiled_model",
            "time_unit": quoted(interface.time_unit.text),
            "time_scale": literal(interface.time_scale),
            "nvariables": len(interface.variables),
            "nfree": len(interface.free_inputs),
            "ntables": len(self.model.series),
            "nindicators": len(interface.crossing_rows),
            "nreasons": "sizeof REASONS / sizeof *REASONS",
            "push": "push",
            **{name: name.upper() for name in ("variables", "parameters", "tables", "indicators", "unset", "reasons")},
        }

    def parts(self) -> list[str]:
        interface = self.interface
        unset = [
            k for k in interface.references(role="input") if interface.variables[k].declared.path in interface.unset
        ]
        self.fields["nunset"] = len(unset)
        variables = (
            (
                quoted(each.name),
                f"FMU_{each.origin.upper()}",
                each.index,
                literal(each.factor),
                f"FMU_{each.role.upper()}",
                each.row,
            )
            for each in interface.variables
        )
        ranges = (
            (*map(literal, (value, each.low, each.high)), *map(int, each.open_ends), quoted(_after_number(each.unit)))
            for each, value in zip(self.model.parameters, interface.parameters, strict=True)
        )
        return [
            '#include "fmu.h"\n#include "fmu_tangents.h"\n\nextern const pw_model pw_compiled_model;\n',
            _structs("fmu_variable", "VARIABLES", variables),
            _structs("fmu_parameter", "PARAMETERS", ranges),
            array("int", "INDICATORS", interface.crossing_rows) + array("int", "UNSET", unset),
            self._input_tables(),
            self._reasons(),
            self._push(),
        ]

    def _input_tables(self) -> str:
        arrays, tables = [], []
        for row, rows in self.model.series.items():
            arrays += [
                array("double", f"TIMES{row}", map(literal, rows.times), 8),
                array("double", f"VALUES{row}", map(literal, rows.values), 8),
                array("int", f"TARGET{row}", [row]),
            ]
            tables.append((f"TIMES{row}", f"VALUES{row}", f"TARGET{row}", len(rows.times), 1, int(rows.hold)))
        return "".join(arrays) + _structs("pw_input_table", "TABLES", tables)

    def _reasons(self) -> str:
        """The table of messages, by failure status and by the variable, condition or check at fault."""
        model, actions = self.model, self.model.events.actions
        unknowns = listing(each.path for each in model.algebraics)
        remedy = "There may be none, or the model needs better guesses"
        chatters = "the condition switches back and forth without end. Give it hysteresis, or make the switch smooth"
        bad_value = "a value that it sets is not a finite number, or its delay is below 0"
        texts = {
            "NO_MEMORY": ["there is not enough memory"],
            "NO_START": [f"no solution was found for the equations of the start. {remedy}"],
            "NO_SOLUTION": [f"no solution was found for {unknowns}. {remedy}"],
            "NOT_FINITE": ["an equation gives no finite number just ahead"],
            "STEP_TOO_SMALL": ["no step is short enough: a state escapes to infinity, or the equations turn singular"],
            "CONTRADICTION": [origin.about("it contradicts the equations") for *_, origin in model.initial.surplus],
            "OUT_OF_RANGE": [self._leaving(each) for each in model.layout.variables[: model.layout.y.numel()]],
            "CHATTERING": [each.origin.about(chatters) for each in model.events.conditions],
            "ENDLESS_ACTION": [each.origin.about("it sets itself off again without end") for each in actions],
            "BAD_ASSIGNMENT": [each.origin.about(bad_value) for each in actions for _ in each.assignments],
        }
        reasons = {name: [(quoted(text), -1, '""') for text in group] for name, group in texts.items()}
        reasons["BAD_PARAMETER"] = [self._check(each) for each in model.parameter_checks]
        reasons["CHECK_FAILED"] = [self._check(each) for each in model.checks]
        tables = "".join(_structs("fmu_reason", name, group) for name, group in reasons.items())
        return tables + array("fmu_reason *const", "REASONS", (f"[PW_{name}] = {name}" for name in reasons), 1)

    def _leaving(self, variable: Variable) -> str:
        rules = [variable.rule(end) for end, bound in enumerate((variable.low, variable.high)) if abs(bound) < ca.inf]
        fault = f"{variable.owner(self.model.name)}: {listing(rules)}, and it leaves that range here"
        return located(fault, variable.source) if rules else ""

    def _check(self, check: Check) -> tuple[str, int, str]:
        block, _, source = check.origin
        if check.value is None:
            return quoted(check.origin.about(check.message)), -1, '""'
        self.shown.append(check.value)
        rest = located(_after_number(check.unit), source)
        return quoted(f"{block}: {check.message}, but is "), len(self.shown) - 1, quoted(rest)

    def _push(self) -> str:
        """The function for directional derivatives. Nothing is precomputed, since parameters have tangents too."""
        model, w = self.model, self.source.layout.w
        parts = [model.equations.values, model.equations.ode]
        parts += [model.events.conditions[k].indicator for k in self.interface.crossing_rows]
        parts += [self.source.residuals("algebraic"), self.source.residuals("initial")]
        parts += [model.initial.values, *self.shown]
        tape = Tape(w.numel(), w.numel())
        (outputs,) = tape.record(w, [column_of(parts)])
        needed = tape.needed(outputs)
        loops = rolled(tape, needed, outputs)
        self.fields |= {"push_point": tape.size + (loops.scratch if loops else 0), "push_out": len(outputs)}
        if loops:
            return looped_function("push", loops, True)
        steps = [(index, *tape.nodes[index]) for index in needed]
        steps += [(0, "store", index, f"out[{place}]") for place, index in enumerate(outputs)]
        return function(f"static void push({parameters(True)})", statements(steps, True))


def _structs(kind: str, name: str, rows: Iterable[Iterable[object]]) -> str:
    return array(kind, name, (f"{{{', '.join(map(str, row))}}}" for row in rows), 1)


def _after_number(unit: Unit | None) -> str:
    return f" {unit}" if unit and unit.text != "1" else ""

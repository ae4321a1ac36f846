"""`plantwire check`: what can be said of a plant without running it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from plantwire.cli import options
from plantwire.cli.console import say, wrote
from plantwire.cli.destinations import check_destinations
from plantwire.cli.failures import FAILED, bad_input
from plantwire.cli.targets import load_target

if TYPE_CHECKING:
    from plantwire.blocks import Block
    from plantwire.compose import Model
    from plantwire.engine import Table
    from plantwire.files.parameters import ParameterEntry

Equations = Annotated[bool, Option("--equations", help="Print the flat equations first, also of a faulty plant.")]
Part = Annotated[str | None, Option("--part", metavar="PATH", help="Print the equations of this part only.")]
WriteParams = Annotated[
    str | None,
    Option("--write-params", metavar="FILE", help="Save each parameter with its unit and description, as .toml."),
]


def check(
    target: options.Target,
    *,
    equations: Equations = False,
    part: Part = None,
    write_params: WriteParams = None,
    params: options.ParamFlags,
    input_file: options.InputFile = None,
    table: options.TableFlags,
) -> None:
    """Check balance, units, index and loops, without running.

    The status is 1 where the plant has a fault.
    """
    from plantwire import compose
    from plantwire.blocks.errors import ModelError, PlantwireError

    check_destinations((write_params, [".toml"]), reading=[input_file, params.params_file])
    values, inputs = params.read(), table.read(input_file)
    try:
        block = load_target(target)
        if equations or part is not None:
            say(f"{compose.equations(block, part or '')}\n")
        model = _model(block, values)
        driven = [] if inputs is None else _driven(model, inputs)
        if write_params:
            _write_params(write_params, model, driven)
        report = compose.check(block, params=values, inputs=driven)
    except ModelError as error:
        # Other commands treat a faulty plant as bad input (status 2). Here it is a failed check (status 1).
        raise PlantwireError(str(error)).with_traceback(error.__traceback__) from None
    say(report)
    if not report.ok:
        raise Exit(FAILED)


def _model(block: "Block", values: dict[str, Any]) -> "Model":
    """The compiled plant. An error that only the user's values cause is reported as bad input."""
    from plantwire.blocks import ModelError
    from plantwire.compose import flatten

    try:
        return flatten(block, params=values)
    except ModelError as error:
        flatten(block)
        raise bad_input(str(error)) from None


def _write_params(file: str, model: "Model", driven: list[str]) -> None:
    """Write the parameter file. Users edit it, so an existing file with other content is never replaced."""
    from plantwire.files.parameters import write_params
    from plantwire.files.saving import replacing

    target = Path(file).expanduser()
    with replacing(target) as temporary:
        write_params(temporary, _entries(model, driven))
        if target.exists() and target.read_bytes() != temporary.read_bytes():
            raise bad_input(f"cannot write {file}: it exists, and may hold your edits. Delete it, or choose a new name")
    wrote(file)


def _entries(model: "Model", leaving: list[str]) -> list["ParameterEntry"]:
    """All that a run can set, part by part under its plainest name, but for the paths in `leaving`.

    A parameter that follows others has no value here, since setting it would cut that tie.
    """
    from plantwire.blocks.variables import Role
    from plantwire.files.parameters import ParameterEntry

    names: dict[str, str] = {}
    for name, path in model.system.published.items():
        names[path] = min(names.get(path, path), name, key=lambda each: each.count("."))
    left = set(leaving)
    own = {each.path for each in model.parameters} | left
    following = [each for each in model.system.variables if each.role == Role.PARAMETER and each.path not in own]
    entries = []
    for each in (*(one for one in model.parameters if one.path in model.entries and one.path not in left), *following):
        notes = {Role.PARAMETER: "" if each.path in own else "follows other parameters", Role.INPUT: "input"}
        note = notes.get(each.role, "start value")
        value = each.value if isinstance(each.value, float) else None
        description = f"{each.doc} ({note})" if each.doc and note else each.doc or note
        unit = each.unit.text if each.unit else ""
        entries.append(ParameterEntry(names.get(each.path, each.path), value, unit, description))
    parts = {part: k for k, part in enumerate(dict.fromkeys(["", *(each.path.rpartition(".")[0] for each in entries)]))}
    return sorted(entries, key=lambda each: parts[each.path.rpartition(".")[0]])


def _driven(model: "Model", inputs: "Table") -> list[str]:
    """The paths of the inputs that a table drives. It also checks the table's units and values."""
    from plantwire.engine.input_tables import InputTables

    tables = InputTables(model).of(inputs, hold=False, start=0, stop=0)[0][len(model.series) :]
    return [model.inputs[row].path for table in tables for row in table.targets]

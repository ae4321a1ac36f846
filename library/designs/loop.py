"""Wire a controller to a plant."""

from collections.abc import Mapping

from plantwire.blocks import Block, InputError
from plantwire.blocks.errors import listing, suggest
from plantwire.blocks.introspection import follow
from plantwire.blocks.variables import Role
from plantwire.compose import Flowsheet, Model, flatten
from plantwire.compose.graphs import name_of
from plantwire.library.designs.controller import Controller, DerivedController

Instruments = Block | Mapping[str, Block] | None


def close_loop(
    block: Block,
    controller: Block,
    *,
    sensors: Instruments = None,
    actuators: Instruments = None,
    measures: Mapping[str, str] | None = None,
    drives: Mapping[str, str] | None = None,
) -> Flowsheet:
    """A flowsheet of `block` as its part `plant`, and the part `controller`, with the signals connected.

    `sensors` and `actuators` put blocks from `u` to `y`, such as a `Sampler`, into the lines: one block for each line,
    or a dict from the plant's paths to blocks. They are the parts NAME_sensor and NAME_actuator. `measures` and
    `drives` map the controller's signals to the plant's paths, where it is no `Controller` or the names differ.
    """
    for name, each in (("plant", block), ("controller", controller)):
        if not isinstance(each, Block):
            raise InputError(f"the {name} must be a block, not {each!r}")
    for word, paths in (("measures", measures), ("drives", drives)):
        if not isinstance(paths, Mapping | None):
            raise InputError(f"{word} is a dict from the controller's signals to the plant's paths, not {paths!r}")
    if isinstance(controller, Controller):
        measures, drives = {**controller.measures, **(measures or {})}, {**controller.drives, **(drives or {})}
    drives = drives or {}
    if not drives and not (isinstance(controller, Controller) and controller.measures):  # an observer drives nothing
        raise InputError("the controller does not say what it drives. Give drives={'its output': 'the plant's input'}")
    model, measures = flatten(block), measures or {}
    if taken := [path for path in drives.values() if path not in model.free_inputs]:
        raise InputError(f"{model.name} has no free input {taken[0]!r}.{suggest(taken[0], model.free_inputs)}")
    loop = Flowsheet(f"{name_of(block)}Loop", time_unit=model.time_unit.text if model.system.takes_bare_times else None)
    loop.add("plant", block)
    loop.add("controller", _with_defaults_of(model, controller, measures))
    for name, (path, sensor) in _lines(model, measures, sensors, "sensors").items():
        end = f"controller.{name}"
        if sensor:
            loop.add(part := f"{name.replace('.', '_')}_sensor", sensor)
            loop.connect(f"{part}.y", end)
            end = f"{part}.u"
        # A driven input or a parameter cannot be the source of a connection, so an equation is used.
        if model.entry(path).variable.role in (Role.DRIVEN, Role.PARAMETER):
            loop.state(follow(loop, end) == follow(loop, f"plant.{path}"))
        else:
            loop.connect(f"plant.{path}", end)
    for name, (path, actuator) in _lines(model, drives, actuators, "actuators").items():
        end = f"plant.{path}"
        if actuator:
            loop.add(part := f"{name.replace('.', '_')}_actuator", actuator)
            loop.connect(f"{part}.y", end)
            end = f"{part}.u"
        loop.connect(f"controller.{name}", end)
    return loop


def _with_defaults_of(model: Model, controller: Block, measures: Mapping[str, str]) -> Block:
    """The controller with the plant's own values as the defaults of those inputs that read the plant's free inputs."""
    if not isinstance(controller, DerivedController):
        return controller
    free = {name: model.entry(path).variable.value for name, path in measures.items() if path in model.free_inputs}
    known = {name: value for name, value in free.items() if name in controller.measures and isinstance(value, float)}
    return controller.replace(**known) if known else controller


def _lines(
    model: Model, paths: Mapping[str, str], given: Instruments, word: str
) -> dict[str, tuple[str, Block | None]]:
    """For each signal of the controller, the plant's path and the block in that line."""
    own = {name: model.entry(path).variable.path for name, path in paths.items()}
    if given is None or isinstance(given, Block):
        return {name: (path, given) for name, path in paths.items()}
    if not isinstance(given, Mapping):
        raise InputError(f"{word} is a block, or a dict from the plant's paths to blocks, not {given!r}")
    blocks = {model.entry(path).variable.path: block for path, block in given.items()}
    if unused := [path for path in given if model.entry(path).variable.path not in own.values()]:
        raise InputError(f"{word}: the controller has no line for {unused[0]}, only for {listing(paths.values(), 20)}")
    return {name: (path, blocks.get(own[name])) for name, path in paths.items()}

"""Choose the back end for a model. This is the only module that knows their classes."""

import functools

from plantwire.blocks.errors import warn_user
from plantwire.compose import Model
from plantwire.engine.casadi import CasadiEngine
from plantwire.engine.native.engine import NativeEngine
from plantwire.engine.native.toolchain import CompilerError
from plantwire.engine.protocol import Engine

ENGINES = ("native", "casadi")


def engine_for(model: Model, name: str, fallback: str = "the slower casadi engine runs this plant") -> Engine:
    """The engine of this name. Where no C compiler works it is the casadi engine, and `fallback` is the warning."""
    if model.opaque:
        from plantwire.engine.coupled.engine import CosimulationEngine

        return CosimulationEngine(model, functools.partial(engine_for, name=name))
    if name == "native":
        try:
            return NativeEngine(model)
        except CompilerError as error:
            warn_user(f"{error}, so {fallback}")
    return CasadiEngine(model)


def other_engine(model: Model, name: str) -> Engine:
    """An engine that shares no stepping code with the named one."""
    return engine_for(model, ENGINES[1 - ENGINES.index(name)], "the casadi engine confirms its own run")

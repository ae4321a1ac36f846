"""The casadi engine: CasADi's integrators, driven from Python. It needs no compiler, and checks the native engine."""

from plantwire.engine.casadi.engine import CasadiEngine

__all__ = ["CasadiEngine"]

"""The one order of a DAE's variables:  t | x | z | u | d | m | du | pre | p.

The whole is called w, and the engines keep it in one array. Without the time it is `symbols`, whose rows are what the
compiler and the studies count in. A run's *point* is the first of those rows, from x to m.
"""

import enum
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.variables import Role
from plantwire.compose.flat.system import Variable


class Vec(enum.StrEnum):
    """The name of one of a DAE's vectors."""

    T = "t"
    X = "x"  # states
    Z = "z"  # algebraic unknowns
    U = "u"  # inputs
    D = "d"  # discrete variables
    M = "m"  # the truth of each condition
    DU = "du"  # the slope in time of each input
    PRE = "pre"  # values from before the present event
    P = "p"  # parameters
    V = "v"  # the variables that are computed from all those. They have no place in w
    Y = "y"  # x and z together
    START = "start"  # x to d: what the initial problem gives
    POINT = "point"  # x to m: what changes in a run


VECTORS = (Vec.T, Vec.X, Vec.Z, Vec.U, Vec.D, Vec.M, Vec.DU, Vec.PRE, Vec.P)
_UNDECLARED = {Vec.M: Role.CONDITION, Vec.DU: Role.RATE, Vec.PRE: Role.PRE}


class Layout:
    """`at[vector]` is a slice of `w`, which begins at `first[vector]`. `rows[vector]` is the same in `symbols`.

    `variables` and the arrays have an entry for each row of `symbols`.
    """

    def __init__(self, vectors: Mapping[Vec, Any], declared: Mapping[Vec, Sequence[Variable]]) -> None:
        self.vectors, self._declared = {name: vectors[name] for name in VECTORS}, declared
        ends = itertools.accumulate((each.numel() for each in self.vectors.values()), initial=0)
        self.at = {name: slice(*pair) for name, pair in zip(VECTORS, itertools.pairwise(ends), strict=True)}
        for name, last in ((Vec.Y, Vec.Z), (Vec.START, Vec.D), (Vec.POINT, Vec.M)):
            self.at[name] = slice(1, self.at[last].stop)
        self.first: dict[Vec, int] = {name: each.start for name, each in self.at.items()}
        self.rows: dict[Vec, range] = {name: range(each.start - 1, each.stop - 1) for name, each in self.at.items()}
        del self.rows[Vec.T]
        self.w = ca.vcat(list(self.vectors.values()))
        self.symbols, self.y, self.point = (self.w[1 : self.at[last].stop, 0] for last in (Vec.P, Vec.Z, Vec.M))

    @functools.cached_property
    def variables(self) -> list[Variable]:
        made = {
            name: [Variable(f"{name}({row})", role) for row in range(len(self.rows[name]))]
            for name, role in _UNDECLARED.items()
        }
        return [each for name in VECTORS[1:] for each in (made if name in made else self._declared)[name]]

    @functools.cached_property
    def roles(self) -> NDArray[np.object_]:
        return np.array([each.role for each in self.variables], object)

    @functools.cached_property
    def types(self) -> NDArray[np.object_]:
        """`bool` for a condition, and `float` for all that the language declares."""
        return np.array([bool if each.role == Role.CONDITION else float for each in self.variables], object)

    @functools.cached_property
    def nominal(self) -> NDArray[np.float64]:
        return np.array([each.nominal for each in self.variables], float)

    @functools.cached_property
    def low(self) -> NDArray[np.float64]:
        return np.array([each.low for each in self.variables], float)

    @functools.cached_property
    def high(self) -> NDArray[np.float64]:
        return np.array([each.high for each in self.variables], float)

    def function(self, expressions: Any) -> Any:
        """A column of expressions as a `casadi.Function` of the time, the point and p."""
        return ca.Function("f", [self.vectors[Vec.T], self.point, self.vectors[Vec.P]], [ca.densify(expressions)])

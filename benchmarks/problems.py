"""The benchmark problems as bare equations, for the peers. The functions take numbers, CasADi symbols or `Text`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

KINETICS = {
    "mu1_max": 1.2,
    "K_S1": 7.1,
    "mu2_max": 0.74,
    "K_S2": 9.28,
    "K_I2": 256.0,
    "k1": 42.14,
    "k2": 116.5,
    "k3": 268.0,
}
SPECIES = ("X1", "X2", "S1", "S2")
START = (0.1, 0.1, 15.0, 15.0)
INLET = (0.0, 0.0, 15.0, 15.0)
DILUTION, ALPHA, RECYCLE = 0.27, 0.5, 0.1
PERIOD, DELAY = 1 / 3, 0.1
DAYS = np.arange(201.0)

Rates = Callable[[Sequence[Any], Sequence[Any], Any], list[Any]]


@dataclass(frozen=True, eq=False)
class Problem:
    """x' = rates(x, p, D). Where it is `sampled`, `control` sets D from x[2]; else D is constant."""

    rates: Rates
    start: Sequence[float]
    times: np.ndarray
    p: Sequence[float] = field(default=())
    atol: float = 1e-8
    sampled: bool = False


def tank(x: Sequence[Any], p: Sequence[Any], D: Any, inlet: Sequence[Any] = INLET) -> list[Any]:
    X1, X2, S1, S2 = x
    mu1_max, K_S1, mu2_max, K_S2, K_I2, k1, k2, k3 = p
    first = mu1_max * S1 / (K_S1 + S1) * X1
    second = mu2_max * S2 / (K_S2 + S2 + S2 * S2 / K_I2) * X2
    return [
        first + D * (inlet[0] - ALPHA * X1),
        second + D * (inlet[1] - ALPHA * X2),
        D * (inlet[2] - S1) - k1 * first,
        D * (inlet[3] - S2) + k2 * first - k3 * second,
    ]


def chain(x: Sequence[Any], p: Sequence[Any], D: Any) -> list[Any]:
    """Tanks in series. A tenth of what leaves the last goes back to the first."""
    tanks = [x[first : first + 4] for first in range(0, len(x), 4)]
    outlets = [[ALPHA * X1, ALPHA * X2, S1, S2] for X1, X2, S1, S2 in tanks]
    mixed = [(1 - RECYCLE) * fresh + RECYCLE * back for fresh, back in zip(INLET, outlets[-1], strict=True)]
    flow = D / (1 - RECYCLE)
    return [rate for each, inlet in zip(tanks, [mixed, *outlets], strict=False) for rate in tank(each, p, flow, inlet)]


def control(S1: Any, integral: Any, clip: Callable[[Any, float, float], Any]) -> tuple[Any, Any]:
    """The PI controller's next integral, and the dilution rate that it asks for."""
    integral = clip(integral + 0.01 * (1 - S1), -0.25, 0.25)
    return integral, clip(DILUTION + 0.05 * (1 - S1) + integral, 0.05, 0.5)


def rober(y: Sequence[Any], *_: Any) -> list[Any]:
    return [1e4 * y[1] * y[2] - 0.04 * y[0], 0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] * y[1], 3e7 * y[1] * y[1]]


def hires(y: Sequence[Any], *_: Any) -> list[Any]:
    return [
        0.43 * y[1] - 1.71 * y[0] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        0.43 * y[3] - 10.03 * y[2] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        0.43 * y[5] - 1.745 * y[4] + 0.43 * y[6],
        0.69 * y[3] - 280 * y[5] * y[7] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        280 * y[5] * y[7] - 1.81 * y[6],
        1.81 * y[6] - 280 * y[5] * y[7],
    ]


AM1 = Problem(tank, START, DAYS, list(KINETICS.values()))
AM1_SAMPLED = Problem(tank, START, DAYS, list(KINETICS.values()), sampled=True)
ROBER = Problem(rober, [1.0, 0.0, 0.0], np.append(0, np.logspace(-5, 11, 17)), atol=1e-14)
HIRES = Problem(hires, [1.0, *[0.0] * 6, 0.0057], np.linspace(0, 321.8122, 21), atol=1e-9)


def chain_of(count: int) -> Problem:
    return Problem(chain, START * count, DAYS, list(KINETICS.values()))


class Text(str):
    """A formula in infix notation."""

    def __add__(self, other: object) -> "Text":
        return Text(f"({self} + {other})")

    def __radd__(self, other: object) -> "Text":
        return Text(f"({other} + {self})")

    def __sub__(self, other: object) -> "Text":
        return Text(f"({self} - {other})")

    def __rsub__(self, other: object) -> "Text":
        return Text(f"({other} - {self})")

    def __mul__(self, other: object) -> "Text":
        return Text(f"({self} * {other})")

    __rmul__ = __mul__

    def __truediv__(self, other: object) -> "Text":
        return Text(f"({self} / {other})")

"""The algebra of sampled output regulation: the internal model, the sampled plant, and the controller's update.

Castillo-Toledo and Di Gennaro, 2002, give the regulator without delay. The symbols are those of the docs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from plantwire.compose.dae.model import Array
from plantwire.library.designs.discrete_time import forced, radius, transition


def oscillators(periods: Sequence[float]) -> Array:
    """The internal model of a constant and of a sinusoid for each period. Its first state is their sum.

    For one period this is the companion form. For more, that form has entries of very different sizes.
    """
    Phi = np.zeros((1 + 2 * len(periods),) * 2)
    for sine, period in zip(range(1, len(Phi), 2), periods, strict=True):
        Phi[[0, sine, sine + 1], [sine, sine + 1, sine]] = 2 * math.pi / period * np.array([1, 1, -1])
    return Phi


@dataclass(frozen=True, eq=False)
class SampledModel:
    """x' = A x + B (u - H z), z' = Phi z and e = C x, from one sample to the next. H is (1, 0, ..., 0).

    Index 1 is for the time from an arrival to the next sample, and index 2 for the time before the arrival.
    """

    Ad: Array
    B1: Array
    B2: Array
    M1: Array
    M2: Array
    C: Array
    Phid: Array

    @classmethod
    def of(cls, A: Array, B: Array, C: Array, Phi: Array, period: float, delay: float) -> "SampledModel":
        rest, constant, driven = period - delay, np.zeros((1, 1)), B @ np.eye(1, len(Phi))
        onwards = transition(A, rest)
        return cls(
            Ad=transition(A, period),
            B1=forced(A, B, constant, rest),
            B2=onwards @ forced(A, B, constant, delay),
            M1=forced(A, driven, Phi, rest) @ transition(Phi, delay),
            M2=onwards @ forced(A, driven, Phi, delay),
            C=C,
            Phid=transition(Phi, period),
        )

    @property
    def Aa(self) -> Array:
        """The plant and the internal model together, which is what the observer estimates."""
        return np.block([[self.Ad, -self.M1 - self.M2], [np.zeros_like(self.M1.T), self.Phid]])

    @property
    def Ca(self) -> Array:
        return np.hstack([self.C, np.zeros((1, len(self.Phid)))])

    def watched(self, corrects: bool) -> Array:
        """The row that the observer's gain multiplies in its error dynamics."""
        return self.Ca @ self.Aa if corrects else self.Ca

    def delayed_loop(self, K: Array, G: Array, *, corrects: bool) -> tuple[Array, Array]:
        """Psi0 and Psi1 of v(k+1) = Psi0 v(k) + Psi1 v(k-1), where v is the state and the errors of its estimates."""
        now, before = self.B1 * K, self.B2 * K
        observer = self.Aa - G[:, None] @ self.watched(corrects)
        below = np.zeros((len(observer), len(self.Ad)))
        return (
            np.vstack([np.hstack([self.Ad + now, -now, -self.M1]), np.hstack([below, observer])]),
            np.vstack([np.hstack([before, -before, -self.M2 @ self.Phid]), np.hstack([below, 0 * observer])]),
        )


class Memory(NamedTuple):
    """What a regulator keeps between samples, as arrays of numbers or of expressions."""

    xi: Any  # the predicted deviation of the plant's state
    zeta: Any  # the predicted state of the internal model
    feedback: Any  # K times the estimate that is in force, in an array of one
    applied: Any  # the state of the internal model that is in force, as of its sampling instant


def updated(model: SampledModel, K: Any, G: Any, memory: Memory, error: Any, *, corrects: bool) -> Memory:
    """The memory after a sample of the error has come in.

    A regulator that `corrects` acts on the sample at once. The other uses it for its next prediction only.
    """
    xi, zeta, n = memory.xi, memory.zeta, len(model.Ad)
    innovation = error - model.C @ xi
    to_xi, to_zeta = G[:n] * innovation, G[n:] * innovation
    if not corrects:
        feedback = K[None] @ xi
        return Memory(model.Ad @ xi + model.B1 @ feedback + to_xi, model.Phid @ zeta + to_zeta, feedback, zeta)
    xi, zeta = xi + to_xi, zeta + to_zeta
    feedback = K[None] @ xi
    overdue = model.B2 @ memory.feedback + model.M2 @ model.Phid @ memory.applied - model.M2 @ zeta
    return Memory(model.Ad @ xi + model.B1 @ feedback + overdue, model.Phid @ zeta, feedback, zeta)


def loop_radius(model: SampledModel, K: Array, G: Array, plant: SampledModel, *, corrects: bool) -> float:
    """The spectral radius of a regulator that was designed on `model`, around another linear `plant`."""
    sizes = np.cumsum([len(plant.Ad), len(model.Ad), len(model.Phid), 1, len(model.Phid)])
    columns = []
    for state in np.eye(sizes[-1]):
        x, *kept = np.split(state, sizes[:-1])
        old = Memory(*kept)
        new = updated(model, K, G, old, plant.C @ x, corrects=corrects)
        before = plant.B2 @ old.feedback + plant.M2 @ plant.Phid @ old.applied
        columns.append(np.concatenate([plant.Ad @ x + before + plant.B1 @ new.feedback + plant.M1 @ new.applied, *new]))
    return radius(np.array(columns))

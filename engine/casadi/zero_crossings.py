"""Judge an interval by its conditions: could one have switched and switched back between the nodes?

A margin is an indicator with the sign that makes it positive until its condition switches. The quartic through a
margin's values at the nodes stands for it, give or take the size of that quartic's two highest Chebyshev terms.
"""

import numpy as np
from numpy.polynomial import chebyshev

from plantwire.compose.dae.model import Array
from plantwire.engine.casadi.flow import NODES, TO_POWERS
from plantwire.engine.casadi.functions import Mask

# Dense near the start, where a margin has often just left zero.
_GRID = np.unique(np.concatenate([2.0 ** np.arange(-40, -5), np.linspace(0, 1, 33)[1:], NODES[1:]]).round(15))
_GAPS = np.diff(_GRID, prepend=0)
_TO_VALUES = np.vander(_GRID, 5, increasing=True) @ TO_POWERS
_TO_SAG = (_GAPS**2 / 4)[:, None] * (np.vander(_GRID, 3, increasing=True) * [2, 6, 12]) @ TO_POWERS[2:]
_TO_HIGHEST = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, 4))[3:]
_OPENNESS = np.abs(np.prod(_GRID[:, None] - NODES, axis=1, keepdims=True))
_OPENNESS /= _OPENNESS.max()
_UP_TO = np.searchsorted(_GRID, NODES + 1e-14)


def roughness(samples: Array) -> Array:
    """For each column of values at the nodes, how far its quartic may be off."""
    return np.asarray(np.abs(_TO_HIGHEST @ (samples - samples[0])).sum(axis=0))


def is_doubtful(margins: Array, noise: Array, node: int, crossed: Mask) -> bool:
    """Whether a margin may dip below zero unseen before a node, or cross more than once on the last stretch to it.

    `crossed` marks the margins that are past zero at that node. None is at an earlier one.
    """
    before, end = _UP_TO[node - 1], _UP_TO[node]
    changes = margins - margins[0]
    values = np.maximum(margins[0], 0) + _TO_VALUES[:end] @ changes
    lowest = values - _OPENNESS[:end] * roughness(margins) - np.maximum(_TO_SAG[:end] @ changes, 0)
    dips = lowest < -noise
    if not crossed.any():
        return bool(dips.any())
    last = values[max(before - 1, 0) :]
    rises = (last - np.minimum.accumulate(last)).max(axis=0) > noise
    return bool(dips[:before].any() or np.where(crossed, rises, dips[before:].any(axis=0)).any())

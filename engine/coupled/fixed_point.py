"""Solve y = sweep(y). Anderson's acceleration also closes loops with a gain above 1, which plain repetition cannot."""

from collections.abc import Callable

import numpy as np

from plantwire.compose.dae.model import Array

MEMORY = 8


def fixed_point(sweep: Callable[[Array], Array], guess: Array, tolerances: Callable[[Array], Array], most: int) -> int:
    """Sweep until nothing moves by more than its tolerance, and return -1; or give up, and return the worst row."""
    results: list[Array] = []
    changes: list[Array] = []
    for count in range(most):
        result = sweep(guess)
        scale = tolerances(result)
        misses = np.abs(result - guess) / scale
        if not (misses > 1).any():
            return -1
        if count:  # the first sweep only updates a stale guess, so it says nothing about the loop's gain
            results, changes = [*results[-MEMORY:], result], [*changes[-MEMORY:], result - guess]
        guess = result
        if len(results) > 1:
            weights = np.linalg.lstsq(np.diff(changes, axis=0).T / scale[:, None], changes[-1] / scale, rcond=1e-12)[0]
            guess = result - weights @ np.diff(results, axis=0)
    return int(np.argmax(misses))

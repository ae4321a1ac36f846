"""Two ways to a steady state, neither of which crosses a pole: Newton's method, and integration in time."""

from typing import Any, NamedTuple

import numpy as np

from plantwire.compose.numerics.equations import SMALL, Equations
from plantwire.compose.numerics.factors import Array, Factors, plus_diagonal

MOST_STEPS = 90
COARSE = 0.02
"""The tolerance of an integration that only has to bring Newton's method near some root."""


class Arrival(NamedTuple):
    """The root near which an integration ended, if `is_solved`. Unless it `rests`, it oscillates or diverges."""

    y: Array
    is_solved: bool
    rests: bool


def newton(equations: Equations, y: Array, positive: Any = ()) -> tuple[Array, bool]:
    """The last iterate, and whether it is a solution. No step passes a bound or a pole.

    The residuals of the rows `positive` are divided by their unknowns, so that zero is no solution for those.
    """
    low, high = equations.low.copy(), equations.high
    positive = np.array(positive, dtype=int)
    low[positive] = np.maximum(low[positive], 0)
    y, damping, stalls = np.clip(y, low, high), 1.0, 0
    residual = equations.residual(y)
    for _ in range(MOST_STEPS if len(y) else 0):
        if not np.isfinite(residual).all() or not residual.any() or not y[positive].all():
            break
        matrix = equations.jacobian(y)
        if positive.size:
            shift = np.zeros(len(y))
            shift[positive] = -residual[positive] / y[positive]
            matrix = plus_diagonal(matrix, shift)
        floor = equations.floor(y)
        weights = np.abs(y) + floor
        solve = Factors(matrix, weights)
        step = solve(-residual)
        length = np.linalg.norm(step / weights)
        if (np.abs(step) <= 1e-11 * np.abs(y) + 1e-14 * floor).all():
            y = np.clip(y + step, low, high)
            break
        damping = min(1.0, max(4 * damping, 1e-4))
        while True:
            trial = _within(y, y + damping * step, low, high)
            if (fraction := equations.safe_fraction(y, trial - y)) < 1:
                trial = y + fraction * (trial - y)
            found = equations.residual(trial)
            scaled = found.copy()
            scaled[positive] *= y[positive] / trial[positive]
            is_number = np.isfinite(scaled).all()
            longest = (1 - 0.01 * damping * fraction) * length
            shorter = is_number and np.linalg.norm(solve(-scaled) / weights) <= longest
            if shorter or damping < 1e-4 or length < 1e-8:
                break
            damping *= fraction / 3
        stalls += not shorter
        if not is_number or stalls > 5:
            break
        y, residual = trial, found
    y, is_solved = _tidied(equations, y)
    return y, is_solved and not _only_seems_solved(equations, y)


def _within(before: Array, after: Array, low: Array, high: Array) -> Array:
    """A step that would cross a bound goes most of the way to it."""
    return np.where(after < low, 0.99 * low + 0.01 * before, np.where(after > high, 0.99 * high + 0.01 * before, after))


def _tidied(equations: Equations, y: Array) -> tuple[Array, bool]:
    """The point with what is zero up to rounding made exactly zero, and whether it is a solution."""
    exact = np.clip(np.where(np.abs(y) < 1e-10 * equations.floor(y), 0.0, y), equations.low, equations.high)
    worst = [equations.misfit(each).max(initial=0) for each in (exact, y)]
    return (exact, True) if worst[0] <= max(1e-12, min(worst[1], 1e-9)) else (y, bool(worst[1] <= 1e-9))


def _only_seems_solved(equations: Equations, y: Array) -> bool:
    """Whether the residuals are small only beside a huge Jacobian, while y is not a root.

    Then a tiny change of one unknown could satisfy each equation alone, but the Newton step for all of them is large.
    Near a pole the step is tiny too, but as large as the distance from the pole.
    """
    residual = equations.residual(y)
    if not residual.any():
        return False
    matrix, weights = equations.jacobian(y), np.abs(y) + equations.scale
    solve = Factors(matrix, weights)
    if solve.is_singular:
        # Unknowns that have run off along an open direction make any contradiction look like rounding.
        sizes = np.minimum(weights, 1e3 * equations.start_sizes)
        return bool((sizes < weights).any() and (np.abs(residual) > 1e-9 * (abs(matrix) @ sizes)).any())
    step = solve(residual)
    if equations.safe_fraction(y, 10 * step) < 1:
        return True
    is_rounding = (np.abs(residual) <= 1e-9 * (abs(matrix) @ np.abs(y))).all()
    return not is_rounding and bool((np.abs(step) > 1e-3 * weights).any())


def rescale(equations: Equations, y: Array) -> bool:
    """Scale each unknown that is small at y, but well above its error, by its value. True if there is one."""
    if not len(y):
        return False
    matrix = equations.jacobian(y)
    solve = Factors(matrix, equations.weights(y))
    rounding = 1e-12 * (abs(matrix) @ np.abs(y)) * np.random.default_rng(0).uniform(-1, 1, len(y))
    error = 10 * np.abs(solve(equations.residual(y))) + np.abs(solve(rounding))
    return equations.shrink_scale(np.where(np.abs(y) > error, np.abs(y), 0))


def distance(equations: Equations, a: Array, b: Array) -> float:
    """The largest relative difference between two values of the unknowns."""
    return float((np.abs(a - b) / (equations.weights(a) + np.abs(b))).max(initial=0))


def is_in_a_continuum(equations: Equations, y: Array) -> bool:
    """Whether other roots lie right beside the root y. A fold is singular too, but has none."""
    if not equations.is_singular(y):
        return False
    random, sizes = np.random.default_rng(0), np.abs(y) + 0.1 * equations.scale
    matrix = equations.jacobian(y)
    solve = Factors(matrix, sizes, least=1e-10)
    for attempt in range(4):
        move = 1e-3 * sizes * random.uniform(-1, 1, len(y))
        if attempt < 2:  # only along the null space, since the other directions may be stiff
            move -= solve(matrix @ move)
        other, found = newton(equations, equations.towards(y, y + move))
        if found and 1e-5 < np.max(np.abs(other - y) / sizes) < 0.1:
            return True
    return False


def is_on_a_fold(equations: Equations, y: Array) -> bool:
    """Whether two roots meet at y, as far as rounding can tell: the Jacobian's determinant changes sign there."""
    if not len(y):
        return False
    weights = equations.weights(y)
    solve = Factors(equations.jacobian(y), weights, least=0)
    softest = solve(weights * np.random.default_rng(0).uniform(0.5, 1, len(y)))
    softest *= 3e-7 / np.abs(softest / weights).max()
    beside = (np.clip(equations.towards(y, y + each), equations.low, equations.high) for each in (softest, -softest))
    return any(Factors(equations.jacobian(each), weights, least=0).sign * solve.sign < 0 for each in beside)


def follow(equations: Equations, y: Array, *, positive: Any = ()) -> Arrival:
    """Where a run from y ends. If some unknowns turn out small there, they are rescaled and the run is repeated."""
    most = max(100, min(2000, 100_000 // max(len(y), 1)))  # accurate steps; a large plant turns to coarse ones sooner
    for _ in range(3):
        end = middle = settle(equations, y, rtol=1e-4, most=most, positive=positive)
        if not equations.misfit(end).max(initial=0) < 1e-7:
            end = settle(equations, end, positive=positive)
        root, is_solved = newton(equations, end)
        if not rescale(equations, root if is_solved else end):
            break
    gaps = [np.abs(each - root) / (np.abs(root) + SMALL * equations.scale) for each in (y, middle, end)]
    is_near = gaps[2].max(initial=0) < COARSE or equations.misfit(end).max(initial=0) < 1e-6
    # A front that travels down a long line of tanks can use up all steps, although the plant is converging.
    is_nearing = gaps[2].sum() < 0.99 * gaps[1].sum() < 0.99**2 * gaps[0].sum()
    return Arrival(root, is_solved, is_solved and bool(is_near or is_nearing))


def settle(equations: Equations, y: Array, *, rtol: float = COARSE, most: int = 500, positive: Any = ()) -> Array:
    """Integrate mass * y' = residual(y) to a steady state, or for `most` steps.

    The rows `positive` are kept accurate however small they are. The method is RODAS3 of Sandu et al., "Benchmarking
    stiff ODE solvers for atmospheric chemistry problems II", 1997.
    """
    mass, low, high = equations.mass, equations.low, equations.high
    fineness = np.ones(len(y))
    fineness[np.array(positive, dtype=int)] = 1e-9
    y = np.clip(y, low, high)
    if 0 < mass.sum() < len(y):
        y = consistent(equations, y)[0]
    residual, matrix = equations.residual(y), equations.jacobian(y)
    if not (mass.any() and np.isfinite(residual).all()):
        return y
    weights, branch = np.abs(y) + fineness * equations.floor(y), _algebraic_factors(equations, y, matrix)
    speed = max(np.abs(mass * residual / weights).max(), 1e-300)
    h = 1 / max(1e3 * speed / rtol, 10 * np.abs(mass * matrix.diagonal()).max() * (rtol < COARSE))
    for count in range(most):
        solve = Factors(plus_diagonal(-matrix, 2 * mass / h), weights, least=0)
        first = solve(residual)
        second = solve(residual + 4 * mass * first / h)
        carried = mass * (first - second) / h
        third = solve(np.nan_to_num(equations.residual(y + 2 * first), nan=1e100) + carried)
        last = np.nan_to_num(equations.residual(y + 2 * first + third), nan=1e100)
        fourth = solve(last + carried - 8 / 3 * mass * third / h)
        after = y + 2 * first + third + fourth
        trial = np.clip(after, low, high)
        found, sizes = equations.residual(trial), np.maximum(weights, np.abs(trial))
        errors, moved = (np.abs(fourth) + np.abs(trial - after)) / sizes, (mass * np.abs(trial - y) / sizes).max()
        # A long implicit step damps a small growing mode, so the error must also be small beside the change.
        error = (mass * errors).max() / (min(rtol, 0.02 * moved + 1e-9) if rtol < COARSE else rtol)
        # An algebraic unknown may jump at a switch, and then no shorter step helps.
        may_jump = moved < 1e-10
        error = max(error, 0 if may_jump else ((1 - mass) * errors).max() / 0.1)
        if not (np.isfinite(found).all() and error <= 1):
            h *= max(0.1, 0.8 * error ** (-1 / 3)) if 1 < error < np.inf else 0.1
            continue
        jacobian = equations.jacobian(trial)
        reached = _algebraic_factors(equations, trial, jacobian)
        # A state that changes its sign against its derivative has gone through infinity.
        escapes = (mass > 0) & (np.abs(trial - y) > sizes) & (residual * y > 0) & (found * y > 0)
        is_on_branch = may_jump or _is_same_branch(branch, reached, mass)
        if escapes.any() or not is_on_branch or equations.safe_fraction(y, trial - y) < 1:
            h *= 0.3
            continue
        y, residual, matrix, branch = trial, found, jacobian, reached
        weights = np.abs(y) + fineness * equations.floor(y)
        h *= min(8, 0.9 * max(error, 1e-9) ** (-1 / 3))
        is_quiet = (mass * errors).max() < 0.01 * rtol and count % 2
        if (is_quiet and equations.misfit(y).max() < min(1e-7, max(1e-6 * rtol, 1e-11))) or h * speed > 1e30:
            break
    return y


def consistent(equations: Equations, y: Array) -> tuple[Array, bool]:
    """y with the algebraic unknowns solved for and the states held; or y as it is, and False."""
    found, is_solved = newton(_StatesHeld(equations, y), y)
    return (np.where(equations.mass > 0, y, found), True) if is_solved else (y, False)


class _StatesHeld(Equations):
    """The equations, with that of each state replaced by one that holds the state at its value."""

    def __init__(self, equations: Equations, y: Array) -> None:
        vars(self).update(vars(equations))
        self._whole, self._y = equations, y

    def residual(self, y: Array) -> Array:
        return np.where(self.mass > 0, y - self._y, self._whole.residual(y))

    def jacobian(self, y: Array) -> Any:
        return plus_diagonal(self._whole.jacobian(y) * (1 - self.mass)[:, None] * (1 - self.mass), self.mass)

    def misfit(self, y: Array) -> Array:
        return np.where(self.mass > 0, 0, self._whole.misfit(y))


def _algebraic_factors(equations: Equations, y: Array, matrix: Any) -> Factors | None:
    rows = np.flatnonzero(equations.mass == 0)
    return Factors(matrix[rows][:, rows], (np.abs(y) + equations.scale)[rows], least=0) if rows.size else None


def _is_same_branch(before: Factors | None, after: Factors | None, mass: Array) -> bool:
    """Whether a step stayed on its branch of the algebraic equations: the determinant neither flips nor collapses."""
    if before is None or after is None or before.is_singular or after.is_singular:
        return True
    return before.sign == after.sign and before.log_size - after.log_size < 0.7 * np.sqrt((mass == 0).sum())

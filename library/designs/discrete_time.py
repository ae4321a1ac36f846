"""Linear systems in discrete time: exact discretisation, hidden modes, LQR gains and the test of a delayed loop."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from plantwire.blocks import PlantwireError
from plantwire.compose.dae.model import Array

_MARGINAL = 1e-7  # a mode this near to the unit circle counts as lying on it
_SINGULAR = 1e-9
_FEASIBLE = 1e-7  # the solver reports margins up to this size even for infeasible problems


def transition(matrix: Array, duration: float) -> Array:
    """exp(matrix * duration)."""
    from scipy.linalg import expm

    return np.asarray(expm(matrix * duration))


def forced(A: Array, B: Array, generator: Array, duration: float) -> Array:
    """The matrix from w(0) to x(duration) for x' = A x + B w and w' = generator w, by Van Loan's formula."""
    n, r = len(A), len(generator)
    return transition(np.block([[A, B], [np.zeros((r, n)), generator]]), duration)[:n, n:]


def radius(matrix: Array) -> float:
    """The spectral radius."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def hidden_modes(A: Array, B: Array, *, lasting: bool) -> list[complex]:
    """The uncontrollable eigenvalues of (A, B), by Hautus' test. With `lasting`, only those that do not decay.

    Given the transposes of A and C, these are the unobservable modes.
    """
    from scipy.linalg import matrix_balance

    n, m = B.shape
    # A short period brings A near the identity, and units differ, so the test uses A - I after balancing.
    with np.errstate(invalid="ignore"):  # scipy casts the scales to integers, though it does not permute
        balanced, _ = matrix_balance(np.block([[A - np.eye(n), B], [np.zeros((m, n + m))]]), permute=False)
    change, reach = balanced[:n, :n], balanced[:n, n:]
    size = np.linalg.norm(change, 2) or 1.0
    reach = reach / np.maximum(np.linalg.norm(reach, axis=0), 1e-300)
    return [
        complex(1 + step)
        for step in np.linalg.eigvals(change)
        if not lasting or abs(1 + step) >= 1 - _MARGINAL * min(size, 1.0)
        if np.linalg.svd(np.hstack([(change - step * np.eye(n)) / size, reach]), compute_uv=False)[-1] < _SINGULAR
    ]


def lqr(A: Array, B: Array, weight: float, sizes: Array | float = 1.0, input_size: float = 1.0) -> Array:
    """The gain L for which u = -L x minimises the sum of |x / sizes|^2 + weight |u / input_size|^2.

    Raises `LinAlgError` where there is none.
    """
    from scipy.linalg import solve_discrete_are

    scale, R = np.broadcast_to(sizes, len(A)), weight * np.eye(B.shape[1])
    A, B = A * scale / scale[:, None], B * input_size / scale[:, None]
    try:
        P = solve_discrete_are(A, B, np.eye(len(A)), R)
    except ValueError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    return np.asarray(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) * input_size / scale)


def delayed_radius(now: Array, before: Array) -> float:
    """The spectral radius of v(k+1) = now v(k) + before v(k-1), which is stable exactly if that is below 1."""
    return radius(np.block([[now, before], [np.eye(len(now)), np.zeros_like(now)]]))


@dataclass(frozen=True, eq=False)
class Certificate:
    """A Lyapunov function v(k)' P v(k) + v(k-1)' Q v(k-1) of a delayed loop, with trace P = 1.

    `margin` is the least eigenvalue of P and of the two inequalities, computed from P and Q themselves. The test is
    sufficient only: a loop that is not `feasible` may still be stable, as `radius` tells exactly.
    """

    feasible: bool
    margin: float
    P: Array
    Q: Array
    radius: float


def certify(now: Array, before: Array) -> Certificate:
    """Solve the linear matrix inequalities of v(k+1) = now v(k) + before v(k-1) for the largest margin."""
    try:
        import cvxpy
    except ImportError:
        raise PlantwireError("the LMI certificate needs cvxpy: pip install 'plantwire[control]'") from None

    def sides(P: Any, Q: Any, joined: Any) -> list[Any]:
        cross = -now.T @ P @ before
        both = joined([[Q, cross], [cross.T, Q - before.T @ P @ before]])
        return [(each + each.T) / 2 for each in (P, P - now.T @ P @ now - 2 * Q, both)]

    P, Q = (cvxpy.Variable(now.shape, symmetric=True) for _ in range(2))
    least = cvxpy.Variable()
    inequalities = [each >> least * np.eye(each.shape[0]) for each in sides(P, Q, cvxpy.bmat)]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the margin is computed anew below
            cvxpy.Problem(cvxpy.Maximize(least), [cvxpy.trace(P) == 1, *inequalities]).solve(solver=cvxpy.CLARABEL)
    except cvxpy.SolverError as error:
        raise PlantwireError(f"the LMI solver failed: {error}") from None
    if P.value is None:
        raise PlantwireError("the LMI solver found no answer. Scale the plant's states to similar sizes")
    margin = min(float(np.linalg.eigvalsh(each)[0]) for each in sides(P.value, Q.value, np.block))
    return Certificate(margin > _FEASIBLE, margin, P.value, Q.value, delayed_radius(now, before))

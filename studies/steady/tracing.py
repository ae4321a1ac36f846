"""Follows a curve of steady states by its arc length, and finds where something happens on it.

Keller, "Numerical solution of bifurcation and nonlinear eigenvalue problems", 1977.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from plantwire.compose.dae.model import Array
from plantwire.compose.numerics.factors import Factors
from plantwire.studies.steady.points import SteadyState
from plantwire.studies.steady.problem import SteadyProblem
from plantwire.studies.steady.search import Triggers, violation

LONGEST_STEP = 0.05
MOST_NODES = 5000


@dataclass(frozen=True, eq=False)
class Node:
    """A point of a curve. `v` has the unknowns and then the parameter, and `kind` is empty at an ordinary point."""

    v: Array
    tangent: Array
    # The sign of the determinant of the Jacobian bordered by the tangent; it changes at a branch point.
    orientation: float
    state: SteadyState
    inside: bool
    kind: str = ""

    @property
    def growing(self) -> int:
        modes = self.state._judged
        return 0 if modes is None else modes.growing

    @property
    def critical(self) -> complex:
        """The eigenvalue that is nearest to the imaginary axis."""
        modes = self.state._judged
        return 0j if modes is None else complex(min(modes.values, key=lambda each: abs(each.real), default=0))

    @property
    def signature(self) -> tuple[object, ...]:
        return self.inside, self.orientation, self.tangent[-1] < 0, self.growing


class Tracer:
    """Traces the curves of one set of equations. Lengths are the largest relative change of an unknown."""

    def __init__(self, seed: SteadyState, span: tuple[float, float], typical: Array) -> None:
        self.problem, self.span, self.typical = seed._problem.at(seed._point), span, typical
        self.low, self.high = np.append(self.problem.low, span[0]), np.append(self.problem.high, span[1])
        self._triggers = Triggers(self.problem)
        self._before = self._triggers(seed._point)

    def at(self, value: float) -> SteadyProblem:
        base = self.problem.base.copy()
        base[self.problem.wrt] = value
        return self.problem.at(base)

    def scale(self, v: Array) -> Array:
        width = self.span[1] - self.span[0]
        floor = np.minimum(0.3 * self.typical, 3 * self.at(v[-1]).pole_distances(v[:-1]))
        return np.append(np.abs(v[:-1]) + floor, min(0.5 * width, 2 * abs(v[-1]) + 0.02 * width))

    def length(self, a: Array, b: Array) -> float:
        return float(np.abs((b - a) / self.scale(a)).max())

    def _bordered(self, v: Array, direction: Array) -> Factors:
        scale = self.scale(v)
        matrix, row = self.at(v[-1]).wide_jacobian(v[:-1]), direction / scale**2
        if isinstance(matrix, np.ndarray):
            return Factors(np.vstack([matrix, row]), scale, least=0)
        from scipy import sparse

        return Factors(sparse.csr_array(sparse.vstack([matrix, sparse.csr_array(row[None])])), scale, least=0)

    def corrected(self, v: Array, direction: Array, most: int = 7) -> Array | None:
        """The corrector step: the point of a curve on the plane through v that is orthogonal to `direction`."""
        for _ in range(most):
            residual = self.at(v[-1]).residual(v[:-1])
            if not np.isfinite(residual).all():
                return None
            step = self._bordered(v, direction)(np.append(-residual, 0))
            v = v + step
            if self.length(v, v + step) < 1e-9:
                return v if self.at(v[-1]).misfit(self._snapped(v)[:-1]).max(initial=0) < 1e-6 else None
        return None

    def _snapped(self, v: Array) -> Array:
        return np.where(np.abs(v) < 1e-13 * self.scale(v), 0.0, v)

    def node(self, v: Array, direction: Array) -> Node:
        """The node at a point of a curve, with its tangent oriented along `direction`."""
        v = self._snapped(v)
        solve = self._bordered(v, direction)
        tangent = solve(np.eye(1, len(v), len(v) - 1)[0])
        tangent /= self.length(v, v + tangent)
        tangent[-1] *= abs(tangent[-1]) > 1e-12 * self.scale(v)[-1]
        problem, y = self.at(v[-1]), v[:-1]
        inside = self._margin(v) >= -1e-10 and not violation(problem, y)
        inside = inside and np.array_equal(self._triggers.acted(point := problem.point(y), self._before)[0], point)
        return Node(v, tangent, solve.sign, SteadyState(problem, y), bool(inside))

    def _margins(self, v: Array) -> Array:
        return np.ravel(np.array([v - self.low, self.high - v]) / self.scale(v))

    def _margin(self, v: Array) -> float:
        return float(self._margins(v).min())

    def between(self, a: Node, b: Node, fraction: float) -> Array:
        """A point on the cubic between two nodes."""
        chord, s = b.v - a.v, fraction
        size = self.length(a.v, b.v)
        bend = (1 - s) * (size * a.tangent - chord) - s * (size * b.tangent - chord)
        return a.v + s * chord + s * (1 - s) * bend

    def curve(self, seed: SteadyState, direction: Array | None = None) -> list[Node]:
        """The whole curve through a steady state, as far as it stays in bounds."""
        v = np.append(seed._y, seed._point[self.problem.wrt])
        heading = np.eye(1, len(v), len(v) - 1)[0] if direction is None else direction
        first = self.node(v, heading)
        if not np.isfinite(first.tangent).all():
            return []
        ahead = list(self._follow(first))
        if ahead and ahead[-1] is first:
            return [first, *ahead]
        behind = [replace(each, tangent=-each.tangent) for each in self._follow(self.node(v, -heading))]
        nodes = [*behind[::-1], first, *ahead]
        if nodes[0].v[-1] > nodes[-1].v[-1]:
            return [replace(each, tangent=-each.tangent) for each in nodes[::-1]]
        return nodes

    def _follow(self, first: Node) -> Iterator[Node]:
        here, step, standing = first, 0.01, 0
        for count in range(MOST_NODES):
            there = self._step(here, step)
            while there is None and step > 1e-8:
                step /= 3
                there = self._step(here, step)
            is_corner = there is None
            there = there or self._round_the_corner(here)
            if there is None:
                break
            # The parameter stays constant along the curve while a saturated controller's integrator winds up.
            standing = 0 if there.tangent[-1] else standing + 1
            runs_off = (np.abs(there.v[:-1]) > 1e8 * np.maximum(self.typical, self.problem.start_sizes)).any()
            if standing > 200 or runs_off:
                yield replace(here, kind="end")
                return
            closes = count > 5 and self._passes(here, there, first)
            there = first if closes else there
            yield from self._corner(here, there) if is_corner else self._events(here, there)
            if not there.inside:
                return
            yield there
            if closes:
                return
            here, step = there, min(LONGEST_STEP, 1.5 * max(step, 1e-4 * is_corner))
        yield replace(here, kind="bound" if self._margin(here.v) < 1e-5 else "end")

    def _step(self, here: Node, step: float) -> Node | None:
        guess = here.v + step * here.tangent
        v = self.corrected(guess, here.tangent)
        if v is None or not self.length(guess, v) <= 0.1 * step or self._has_pole(here.v, v):
            return None
        there = self.node(v, here.tangent)
        return there if there.orientation and self.length(v, v + there.tangent - here.tangent) <= 0.2 else None

    def _round_the_corner(self, here: Node) -> Node | None:
        """Step past a corner of the curve, where a limit begins to act, and keep the curve's orientation."""
        # Works at right angles too.
        askew = self.scale(here.v) * np.random.default_rng(0).uniform(0.1, 0.3, len(here.v))
        beyond = self.node(here.v + 1e-6 * here.tangent, here.tangent + askew)
        heading = beyond.tangent * beyond.orientation * here.orientation
        v = self.corrected(here.v + 1e-5 * heading, heading) if np.isfinite(heading).all() else None
        if v is None or self.length(here.v, v) > 1e-4 or self._has_pole(here.v, v):
            return None
        return self.node(v, heading)

    def _has_pole(self, a: Array, b: Array) -> bool:
        """Whether a divisor changes its sign between two points."""
        return bool((self.at(a[-1]).sides(a[:-1]) * self.at(b[-1]).sides(b[:-1]) < 0).any())

    def _passes(self, a: Node, b: Node, first: Node) -> bool:
        scale = self.scale(a.v)
        chord, offset = (b.v - a.v) / scale, (first.v - a.v) / scale
        fraction = offset @ chord / (chord @ chord)
        is_near = np.linalg.norm(offset - fraction * chord) < 0.05 * np.linalg.norm(chord)
        return bool(0 < fraction <= 1 and is_near and chord @ (first.tangent / scale) > 0)

    def _corner(self, a: Node, b: Node) -> Iterator[Node]:
        turns = a.tangent[-1] * b.tangent[-1] < 0
        if turns or not b.inside or a.growing != b.growing:
            yield replace(a, kind="bound" if not b.inside else "fold" if turns else "corner")

    def _events(self, a: Node, b: Node) -> Iterator[Node]:
        """The special points between two nodes. Changes that lie very close together count as one point."""
        stretches: list[tuple[Node, Node]] = []
        for before, after in self._brackets(a, b):
            if stretches and self.length(stretches[-1][1].v, before.v) < 2e-5:
                before = stretches.pop()[0]
            elif not before.inside:
                break
            stretches.append((before, after))
        for before, after in stretches:
            if before.signature != after.signature:
                yield self._special(before, after)

    def _brackets(self, a: Node, b: Node) -> Iterator[tuple[Node, Node]]:
        if a.signature == b.signature or not (a.inside or self.length(a.v, b.v) < 1e-4):
            return
        # Beside a branch point the equations are nearly singular, and the last digits come from interpolation.
        is_short = self.length(a.v, b.v) < (1e-5 if a.orientation != b.orientation else 1e-7)
        v = None if is_short else self.corrected(self.between(a, b, 0.49), b.v - a.v)
        if v is None or self.length(a.v, v) > 0.9 * self.length(a.v, b.v):
            yield a, b
            return
        middle = self.node(v, b.v - a.v)
        yield from self._brackets(a, middle)
        yield from self._brackets(middle, b)

    def _special(self, a: Node, b: Node) -> Node:
        kind = self._kind(a, b)
        crossed = int(self._margins(b.v).argmin())
        if self._margin(b.v) < -1e-10:
            tests = self._margins(a.v)[crossed], self._margins(b.v)[crossed]
        else:
            tests = (a.tangent[-1], b.tangent[-1]) if kind == "fold" else (a.critical.real, b.critical.real)
        fraction = tests[0] / (tests[0] - tests[1]) if tests[0] * tests[1] < 0 else 0.5 * b.inside
        v = np.clip(a.v + fraction * (b.v - a.v), self.low, self.high)
        for bound in (self.low, self.high, np.zeros(len(v))):
            v = np.where(np.abs(v - bound) < 1e-9 * self.scale(v), bound, v)
        if min(v[-1] - self.span[0], self.span[1] - v[-1]) < 1e-5 * self.scale(v)[-1]:
            kind = ""
        state = SteadyState(self.at(v[-1]), v[:-1])
        if kind not in ("", "bound"):
            vars(state)["stability"] = "unstable" if a.growing and b.growing else "marginal"
        elif not kind:
            vars(state)["stability"] = a.state.stability
        return Node(v, a.tangent, a.orientation, state, True, kind)

    def _kind(self, a: Node, b: Node) -> str:
        change = abs(a.growing - b.growing)
        if a.orientation != b.orientation:
            return "branch point"
        if a.tangent[-1] * b.tangent[-1] < 0 or (change and (a.tangent[-1] < 0) != (b.tangent[-1] < 0)):
            return "fold"
        if not change:
            return "" if b.inside else "bound"
        if a.critical.imag:
            return "period doubling" if change % 2 else "Hopf"
        return "change of stability" if change % 2 or self.problem.free else "branch point"

    def offshoots(self, node: Node) -> Iterator[tuple[SteadyState, Array]]:
        """Steady states on the other curve through a branch point, each with the direction of that curve."""
        near = node.v + 1e-7 * node.tangent
        across = self._bordered(near, node.tangent)(np.append(np.random.default_rng(0).normal(size=len(near) - 1), 0))
        across /= self.length(near, near + across)
        for side in (across, -across):
            for step in (1e-2, 1e-3):
                v = self.corrected(node.v + step * side, side, most=25) if np.isfinite(side).all() else None
                if v is not None and (found := self.node(v, side)).inside:
                    yield found.state, found.tangent
                    break

    def holds(self, nodes: list[Node], state: SteadyState) -> bool:
        """Whether a steady state lies on a curve."""
        v = np.append(state._y, state._point[self.problem.wrt])
        scale = self.scale(v)
        points = (np.array([each.v for each in nodes]) - v) / scale
        chords = np.diff(points, axis=0)
        lengths = np.maximum((chords**2).sum(axis=1), 1e-300)
        fractions = np.clip(-(points[:-1] * chords).sum(axis=1) / lengths, 0, 1)
        gaps = np.linalg.norm(points[:-1] + fractions[:, None] * chords, axis=1)
        for k in np.flatnonzero(gaps <= 0.1 * np.sqrt(lengths) + 1e-7):
            chord, guess = chords[k] * scale, self.between(nodes[k], nodes[k + 1], fractions[k])
            guess = guess + chord * ((v - guess) / scale @ chords[k]) / lengths[k]
            found = self.corrected(guess, chord)
            if gaps[k] < 1e-7 or (found is not None and self.length(v, found) < 1e-6):
                return True
        return False

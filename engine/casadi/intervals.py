"""Move a run through time, in integration intervals that end where a condition switches or a check fails."""

import itertools
import math
import sys
from collections.abc import Callable

import numpy as np

from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.engine.casadi import zero_crossings
from plantwire.engine.casadi.flow import NODES, TO_POWERS, Flow
from plantwire.engine.casadi.functions import Call, Mask
from plantwire.engine.casadi.instants import Instants
from plantwire.engine.casadi.resolving import Resolution
from plantwire.engine.casadi.scales import Scales
from plantwire.engine.casadi.state import Stopped, reached
from plantwire.engine.protocol import SAME_INSTANT, Status

EPSILON = sys.float_info.epsilon
STALL_INTERVALS = 2000
STALL_FRACTION = 1e-9
"""A run has stalled when STALL_INTERVALS intervals advance its time by less than this fraction."""

NEARBY = 1e-3
"""The fraction by which an algebraic variable may change while `_creep` moves past a singular point."""

AIMED_ROUGHNESS = 0.4
"""The next interval is sized for this roughness. It is below 1 because a divisor may go on shrinking."""

_SOLVE_EVERY = 32  # intervals with many steps, which may be a sign of noise from the algebraic unknowns
_NONE = np.zeros(0)
_PROBE = 0.3
_TO_PROBE = _PROBE ** np.arange(5) @ TO_POWERS


class IntegrationIntervals:
    """Integrates one run. `flows` gives the integrator for a grid, and is None if there is nothing to integrate."""

    def __init__(self, run: Instants, flows: Callable[[tuple[float, ...], bool], Flow] | None) -> None:
        self._run, self._flows = run, flows
        functions, request = run.functions, run.request
        self._y, self._u = run.at[Vec.Y], run.at[Vec.U]
        self._crossing_rows = np.array(functions.crossing_rows, int)
        self._strict = functions.strict[self._crossing_rows]
        self._noise = Call(functions.noise, run.w) if functions.crossing_rows else None
        self._atol = request.atol * functions.scales
        self._has_ranges = bool(np.isfinite([functions.low, functions.high]).any())
        self._resolution = Resolution(functions.features)
        self._scaling, self._scales = Scales(run, self._resolution.poles), functions.scales
        self._has_features = bool(len(run.call["features"].results[0]))
        self._has_nodes = bool(functions.crossing_rows or run.delayed or self._resolution.has_corners)
        self._grid = tuple(NODES[1:].tolist()) if self._has_nodes else (0.5, 1.0) if self._has_features else (1.0,)
        self._steps, self._hard = 0, itertools.count()

    def integrate(self, stop: float) -> None:
        """Take one interval towards `stop`, the next known event. On a failure the run stays at its last point."""
        run, state = self._run, self._run.state
        start, now = run.w.copy(), run.now
        state.reach = state.reach or self._first_reach()
        longest = min(run.request.max_step, run.history.longest_interval(now) if run.history else math.inf)
        self._scaling.remember()
        last_corner = math.nan
        while True:
            h = min(state.reach, longest)
            is_last = stop - now <= min(1.1 * h, longest * (1 + 1e-9))
            end = stop if is_last else now + max(min(h, (stop - now) / 2), 2 * EPSILON * now)
            self._count_attempt()
            points = self._scaled_points(start, end)
            stray = -1 if points is None else self._stray(points[-1], 1.0)
            if points is not None and stray < 0:
                roughness, part = self._judge_features(start, points)
                corner = now + max(part * (end - now), _shortest_interval(now)) if part < 1 else end
                if roughness > 1 or corner < end:
                    run.w[:] = start
                    state.rejected += 1
                    if roughness > 1:
                        state.reach = (end - now) * max(AIMED_ROUGHNESS / roughness, 0.2)
                    else:
                        stop = last_corner = corner
                    continue
                if self._take(start, points):
                    if run.now == last_corner:  # it comes out of the delays
                        run.propagate_discontinuity(only_jumps=False)
                    if roughness * state.reach > AIMED_ROUGHNESS * (end - now):
                        state.reach = max(AIMED_ROUGHNESS * (end - now) / roughness, _shortest_interval(end))
                    return
            run.w[:] = start
            if points is None and run.model.algebraics:
                # Near a kink, a z that is only within its tolerance can spoil every step, however short.
                self._polish(start)
                run.rescale()
            state.rejected += 1
            state.reach = (end - now) * (0.2 if points is None else 0.4)
            is_stuck = state.reach <= max(2 * EPSILON * now, 1e-40 * stop)
            if stray >= 0 and (is_stuck or self._leaves_range(start, stray, end - now)):
                raise Stopped(Status.OUT_OF_RANGE, stray)
            if is_stuck:
                try:
                    self._creep(start, stop)
                except Stopped as stopped:
                    if stopped.status != Status.NOT_FINITE or state.clamps or not self._has_ranges:
                        raise
                    # The model may have no value just outside a range, as sqrt(h) has none below h = 0.
                    state.clamps, state.reach = True, max(state.reach, 1e-6 * now)
                    self._clamp(run.w)
                return

    def _scaled_points(self, start: Array, end: float) -> Array | None:
        """Integrate an interval, and repeat it if the states at its end need tighter absolute tolerances."""
        run, h = self._run, end - start.item(0)
        self._scales = self._scaling.here(
            h, ahead=True, solves=self._steps > 8 and next(self._hard) % _SOLVE_EVERY == 0
        )
        for _ in range(3):
            points = self._points(start, end, self._grid)
            if points is None:
                return None
            run.w[:] = points[-1]
            wanted = self._scaling.here(h, ahead=False, solves=False)
            if wanted is self._scales or not (wanted < 0.03 * self._scales).any():
                break
            self._scales = np.minimum(self._scales, wanted)
        return points

    def _judge_features(self, start: Array, points: Array) -> tuple[float, float]:
        """How rough the interval is, and the fraction of it that lies before the first corner."""
        if not self._has_features:
            return 0.0, 1.0
        run, state, resolution = self._run, self._run.state, self._resolution
        samples = self._along("features", np.vstack([start, points]))
        margins = resolution.margins if state.margins is None else state.margins
        roughness = resolution.roughness(samples, margins)
        is_shortest = points[-1, 0] - start[0] <= 2 * _shortest_interval(start.item(0))
        if is_shortest:
            # No interval is short enough, so this is a singular point or noise. Allow such changes from now on.
            spread = np.fmax.reduce(samples) - np.fmin.reduce(samples)
            state.margins, roughness = np.where(roughness > 1, 10 * spread[: len(margins)], margins), 0 * roughness
        if state.margins is not None and not (roughness > 1).any():
            for row in np.flatnonzero((samples[0] * samples[-1])[resolution.poles] < 0).tolist():
                self._require_bounded_derivatives(start, points[-1], row)
        worst = float(roughness.max(initial=0))
        if worst > 1 or is_shortest or not resolution.has_corners or not resolution.is_near_corner(samples):
            return worst, 1.0
        run.w[:] = start
        errors = run.request.atol * np.minimum(self._scales, run.functions.nominal) + run.request.rtol * np.abs(
            start[self._y]
        )
        return worst, resolution.part_before_corner(
            samples, self._scaling.total_noise(run.call["features"], errors / 2)
        )

    def _require_bounded_derivatives(self, start: Array, end: Array, row: int) -> None:
        """Stop the run if the derivatives are large where a divisor changes its sign between two points."""
        run, x = self._run, self._run.at[Vec.X]
        side, before, after = self._along("features", start[None])[0, row], 0.0, 1.0
        for _ in range(50):
            middle = 0.5 * (before + after)
            run.w[:] = start + middle * (end - start)
            before, after = (middle, after) if run.call["features"]()[row] * side > 0 else (before, middle)
        run.w[:] = start + before * (end - start)
        allowed = self._atol[: x.stop - 1] + run.request.rtol * np.abs(start[x]) + 1e3 * np.abs(end[x] - start[x])
        if (np.abs(run.call["derivatives"]()) * (end[0] - start[0]) > allowed).any():
            run.w[:] = start
            raise Stopped(Status.STEP_TOO_SMALL)

    def _leaves_range(self, start: Array, row: int, h: float) -> bool:
        """Whether a row of y stands at the end of its range, and is driven out of it."""
        run, value = self._run, start[1 + row]
        if not run.state.clamps or run.functions.low[row] < value < run.functions.high[row]:
            return self._stray(start, 0.99) == row
        if row >= len(run.model.states):
            return True
        outward = -1 if value <= run.functions.low[row] else 1
        return bool(
            outward * h * run.call["derivatives"]()[row] > 0.1 * (self._atol[row] + run.request.rtol * abs(value))
        )

    def _clamp(self, point: Array) -> bool:
        """Move each entry of y that lies outside its range to the range's end. Returns whether there was one."""
        y = point[self._y].copy()
        point[self._y] = np.clip(y, self._run.functions.low, self._run.functions.high)
        return bool((point[self._y] != y).any())

    def _first_reach(self) -> float:
        """The length of the first interval: 1 % of the time in which a state would change by its own size."""
        run = self._run
        x, span = run.w[run.at[Vec.X]], max(run.request.times[-1], run.now) or 1.0
        tolerances = self._atol[: len(x)] + run.request.rtol * np.abs(x)
        sizes, derivatives = np.abs(x) / tolerances, np.abs(run.call["derivatives"]()) / tolerances
        h = 0.01 * sizes.max(initial=1) / derivatives.max(initial=0)
        return float(h if 0 < h < 1e-4 * span else 1e-4 * span)

    def _count_attempt(self) -> None:
        state, now = self._run.state, self._run.now
        since, count = state.stall
        if count >= STALL_INTERVALS and now - since <= STALL_FRACTION * now:
            raise Stopped(Status.STEP_TOO_SMALL)
        state.stall = (since, count + 1) if count < STALL_INTERVALS else (now, 0)

    def _points(self, start: Array, end: float, grid: tuple[float, ...]) -> Array | None:
        """A row of w for each fraction `grid` of the way to `end`."""
        run, now = self._run, start.item(0)
        h = end - now
        points = self._held(start, [now + h * fraction for fraction in grid[:-1]] + [end])
        if self._flows:
            flow = self._flows(grid, run.state.clamps)
            quartics = run.history.quartics(now, h) if run.history else _NONE
            found = flow(start, h, run.state.slopes, quartics, run.state.row_sizes, self._scales)
            self._steps = flow.steps
            run.state.steps += flow.steps
            run.state.rejected += flow.rejected
            if found is None:
                return None
            points[:, self._y] = found
            # Where an equation is nearly flat on one side of a kink, the error estimate misses a z that is far off.
            if run.model.algebraics and not all(map(self._polish, points if run.model.mixtures else points[-1:])):
                return None
        return points

    def _polish(self, point: Array) -> bool:
        """Solve for z again at a point, and move the run there. False if the solution is far off, and so unused."""
        run, y = self._run, self._y
        run.w[:] = point
        nearby = 100 * (self._atol + run.request.rtol * np.abs(point[y]))
        is_solved = run.solve_algebraics()
        is_near = bool((np.abs(run.w[y] - point[y]) <= nearby).all())
        if is_solved and is_near:
            point[:] = run.w
        run.w[:] = point
        return is_near or not is_solved

    def _held(self, start: Array, times: list[float]) -> Array:
        """A copy of the start point for each of the times, in which only the time and the inputs have advanced."""
        run = self._run
        points = start[None].repeat(len(times), axis=0)
        points[:, 0] = times
        if len(run.u):
            points[:, self._u] += (points[:, :1] - start[0]) * run.state.slopes
        if run.history:
            points[:, self._u][:, run.delayed] = [run.history.read(t, after=reached(t, start[0])) for t in times]
        return points

    def _visit(self, start: Array, time: float) -> None:
        """Put the run at a time inside an interval that is known to be possible."""
        points = self._points(start, time, (1.0,))
        if points is None:
            # A part of an interval is integrated with other steps than the whole, and may exceed the step limit.
            middle = 0.5 * (start.item(0) + time)
            if not start[0] < middle < time:
                self._run.w[:] = start
                raise Stopped(Status.STEP_TOO_SMALL)
            self._visit(start, middle)
            self._visit(self._run.w.copy(), time)
        else:
            self._run.w[:] = points[0]
            self._run.solve_algebraics()

    def _stray(self, point: Array, fraction: float) -> int:
        """The first row of y that is outside its range by more than a fraction of its tolerance, or -1."""
        if not self._has_ranges:
            return -1
        functions, y = self._run.functions, point[self._y]
        excess = np.maximum(functions.low - y, y - functions.high)
        outside = excess > fraction * (self._atol + self._run.request.rtol * np.abs(y))
        return int(outside.argmax()) if outside.any() else -1

    def _take(self, start: Array, points: Array) -> bool:
        """Move through an interval up to its first zero crossing. False if only a shorter interval can tell."""
        run, state = self._run, self._run.state
        h = points.item(-1, 0) - start.item(0)
        growth = min(5.0, (16 if self._has_nodes or run.model.checks else 30) / max(self._steps, 1))
        last = points[-1]
        if self._has_nodes:
            nodes = np.vstack([start, points])
            is_shortest = h <= max(1e-13 * start[0], 1e-16 * run.request.times[-1] * (start[0] == 0))
            if run.history and not is_shortest and not self._follows_delays(nodes):
                return False
            growth = min(growth, 2.0 if self._noise or run.history else 5.0)
            if self._noise:
                found = self._find_zero_crossing(nodes, is_shortest)
                if found is None:
                    return False
                last, is_smooth = found
                growth = growth if is_smooth else min(growth, 1.0)
        self._arrive(start, last, points)
        state.reach = h * growth if growth < 1 else max(state.reach, h * growth)
        return True

    def _arrive(self, start: Array, last: Array, points: Array | None) -> None:
        run = self._run
        if run.history:
            if points is None or last[0] != points[-1, 0]:
                points = self._points(start, last.item(0), self._grid)
            nodes = start + NODES[:, None] * (last - start) if points is None else np.vstack([start, points])
            run.history.record(last.item(0), self._along("sources", nodes))
        run.w[:] = last
        if run.state.clamps or (self._has_ranges and not (run.call["checks"]() == 1).all()):
            run.state.clamps |= self._clamp(run.w)
        if run.model.checks:
            try:
                run.check()
            except Stopped as stopped:
                if not run.state.crossed:  # else the checks are judged once the conditions have switched
                    raise self._first_failure(start, last, stopped) from None

    def _first_failure(self, good: Array, bad: Array, stopped: Stopped) -> Stopped:
        """Put the run where a check first fails."""
        run = self._run
        for _ in range(60):
            if bad[0] - good[0] <= 1e-13 * bad[0]:
                break
            self._visit(good, 0.5 * (good.item(0) + bad.item(0)))
            try:
                run.check()
                good = run.w.copy()
            except Stopped as earlier:
                bad, stopped = run.w.copy(), earlier
        run.w[:] = bad
        return stopped

    def _along(self, name: str, points: Array) -> Array:
        call, w = self._run.call[name], self._run.w
        values = np.empty((len(points), len(call.results[0])))
        for k, point in enumerate(points):
            w[:] = point
            values[k] = call()
        return values

    def _follows_delays(self, nodes: Array) -> bool:
        """Whether quartics describe the outputs and the inputs of the delays well enough over the interval."""
        run, now, h = self._run, nodes.item(0, 0), nodes.item(-1, 0) - nodes.item(0, 0)
        rtol, atol = run.request.rtol, run.request.atol
        assert run.history
        if not run.history.fits(now, h, rtol, atol):
            return False
        samples = self._along("sources", nodes)
        allowed = 0.3 * (atol + rtol * np.abs(samples).max(axis=0))
        if not (zero_crossings.roughness(samples) > allowed).any():
            return True
        self._visit(nodes[1], now + _PROBE * h)
        return not (np.abs(run.call["sources"]() - _TO_PROBE @ samples) > allowed).any()

    def _have_crossed(self, indicators: Array) -> Mask:
        holds = np.where(self._strict, indicators > 0, indicators >= 0)
        crossed = holds != (self._run.m[self._crossing_rows] != 0)
        if resting := self._run.state.resting:
            crossed &= ~(np.abs(indicators) < [resting.get(row, 0.0) for row in self._crossing_rows.tolist()])
        return np.asarray(crossed)

    def _find_zero_crossing(self, nodes: Array, is_shortest: bool) -> tuple[Array, bool] | None:
        """The interval's end, and whether the indicators allow a longer one. None if a crossing may be hidden."""
        run = self._run
        assert self._noise
        indicators = self._along("indicators", nodes)[:, self._crossing_rows]
        noise = self._noise() + 1e-14 * np.abs(indicators).max(axis=0)
        margins = indicators * (2 * run.m[self._crossing_rows] - 1) + self._bands(indicators, noise)
        crossed = self._have_crossed(indicators)
        crossed[0] = False
        node = int(crossed.any(axis=1).argmax()) or len(nodes) - 1
        if not is_shortest and zero_crossings.is_doubtful(margins, noise, node, crossed[node]):
            return None
        is_smooth = not (zero_crossings.roughness(margins) > noise + 0.03 * np.abs(margins).max(axis=0)).any()
        end, last = nodes[node], indicators[node]
        slopes = (last - indicators[node - 1]) / (end[0] - nodes[node - 1, 0])
        if crossed[node].any():
            end, last = self._locate(nodes[node - 1], end, indicators[node - 1], last)
            self._mark(end, last, slopes)
            is_smooth = False
        run.state.is_near_crossing = bool(
            (self._have_crossed(last + SAME_INSTANT * end[0] * slopes) > self._have_crossed(last)).any()
        )
        return end, is_smooth

    def _bands(self, indicators: Array, noise: Array) -> Array:
        """The dead band of each indicator. One that is zero but for rounding does not cross while it stays so."""
        state, rows = self._run.state, self._crossing_rows.tolist()
        slides = [
            chatter_count > 0 and last > (1 - 1e-4) * self._run.now
            for last, chatter_count in (state.switches.get(row, (0, 0)) for row in rows)
        ]
        noise = np.where(slides, 0, noise)
        bands = np.array([state.resting.get(row, 0.0) for row in rows])
        bands = np.where(
            np.abs(indicators).max(axis=0) < 10 * noise, 10 * noise, bands * (np.abs(indicators[0]) < bands)
        )
        state.resting = {row: band for row, band in zip(rows, bands.tolist(), strict=True) if band}
        return bands

    def _locate(self, near: Array, far: Array, before: Array, after: Array) -> tuple[Array, Array]:
        """The point just past the first zero crossing between two points, and its indicators (Illinois method)."""
        run, last = self._run, far.item(0)
        precision = 2 * EPSILON * max(last, 1e-3 * (last - near.item(0)))
        crossed, weights, moved = self._have_crossed(after), [1.0, 1.0], -1
        for attempt in range(1, 400):
            a, b = near.item(0), far.item(0)
            if b - a <= 2 * precision:
                break
            fractions = weights[0] * before[crossed] / (weights[0] * before[crossed] - weights[1] * after[crossed])
            fraction = float(fractions.min()) if attempt % 6 else 0.5
            fraction = max(fraction, 0.0) if fraction <= 1 else 0.5
            self._visit(near, min(max(a + fraction * (b - a), a + precision), b - precision))
            indicators = run.call["indicators"]()[self._crossing_rows]
            side = int((found := self._have_crossed(indicators)).any())
            if side:
                far, after, crossed = run.w.copy(), indicators, found
            else:
                near, before = run.w.copy(), indicators
            weights[side], weights[1 - side], moved = 1.0, weights[1 - side] * (0.5 if side == moved else 1), side
        return far, after

    def _mark(self, point: Array, indicators: Array, slopes: Array | float) -> None:
        """Note which indicators have crossed, each with a slack so that rounding cannot undo its switch."""
        assert self._noise
        self._run.w[:], crossed = point, self._have_crossed(indicators)
        drift = 1e-12 * point[0] * np.abs(np.nan_to_num(slopes, posinf=0, neginf=0))
        slack = np.maximum(4 * np.abs(indicators) + 100 * self._noise() + drift, sys.float_info.min)
        blur = np.nan_to_num(4 * self._noise() / np.abs(slopes), posinf=0)
        self._run.state.blur = min(float(blur[crossed].max(initial=0)), 1e-6 * point.item(0))
        self._run.state.crossed = dict(zip(self._crossing_rows[crossed].tolist(), slack[crossed].tolist(), strict=True))

    def _creep(self, start: Array, stop: float) -> None:
        """Pass a point at which no step succeeds, by an Euler step so short that it stays within the tolerance.

        A branch such as sqrt(h) has no value just past its switch, and q |q| = dp is singular where the flow reverses.
        """
        run, now, x, z = self._run, start.item(0), self._run.at[Vec.X], self._run.at[Vec.Z]
        derivatives = np.nan_to_num(run.call["derivatives"](), posinf=0, neginf=0)
        tolerances = self._atol[: len(derivatives)] + run.request.rtol * np.abs(start[x])
        nearby = NEARBY * (run.functions.scales[len(derivatives) :] + np.abs(start[z]))
        scale = max(now, 1e-9 * stop)
        h, good, is_well, is_finite = 4 * EPSILON * scale, start, True, True
        longest = min(
            run.state.next_event - now, run.state.next_row - now, stop - now + SAME_INSTANT * stop, 1e-4 * scale
        )
        while h <= longest and (np.abs(h * derivatives) <= tolerances).all():
            run.w[:] = self._held(start, [now + h])[0]
            run.w[x] += (run.now - now) * derivatives
            is_well &= run.solve_algebraics() and bool((np.abs(run.w[z] - start[z]) <= nearby).all())
            if self._noise:
                indicators = run.call["indicators"]()[self._crossing_rows]
                if self._have_crossed(indicators).any():
                    good = run.w.copy()
                    self._mark(good, indicators, 0.0)
                    break
            there = run.call["derivatives"]()
            is_finite &= bool(np.isfinite(there).all())
            is_well &= bool((np.abs(h * there) <= tolerances).all())
            good, h = run.w.copy() if is_well else good, 2 * h
        if not run.state.crossed and good[0] - now <= 1e-12 * scale:
            run.w[:] = start
            raise Stopped(Status.STEP_TOO_SMALL if is_finite else Status.NOT_FINITE)
        self._arrive(start, good, None)
        run.state.reach = max(run.now - now, 1e-6 * now)


def _shortest_interval(now: float) -> float:
    return max(32 * EPSILON * now, 1e-30)

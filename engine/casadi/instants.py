"""What happens at one instant: the start, and the events.

Inputs jump; delayed values arrive; clocked actions run; and state events repeat until nothing changes.
"""

import bisect
import math
from collections.abc import Iterable

import numpy as np

from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.engine.casadi.functions import Call, Functions
from plantwire.engine.casadi.history import History
from plantwire.engine.casadi.inputs import renew_inputs
from plantwire.engine.casadi.newton import Newton, Problem
from plantwire.engine.casadi.state import State, Stopped, reached
from plantwire.engine.protocol import SAME_INSTANT, EventRecord, Request, Snapshot, Status
from plantwire.engine.snapshots import names_of

MOST_EVENT_ITERATIONS = 1000
MOST_START_ITERATIONS = 200
AGREEMENT = 1e-6
"""Redundant start values must agree with the equations to this fraction, or to the tolerance if that is wider."""

CHATTER_LIMIT = 10
ZENO_LIMIT = 2  # the limit of the chattering counter for a condition that triggers an action
CHATTER_WINDOW = 1e-10
"""A switch within this fraction of the time after the last one adds 1 to the condition's chattering counter.

A switch that takes up to a hundred times as long adds a thousandth, and a slower one resets the counter.
"""

_DISCONTINUITY = -1
"""Marks an entry of the queue that is no assignment: a discontinuity reaches the output of a transport delay."""


class Instants:
    """One run's point `w`, its state, and all that changes them while time stands still."""

    def __init__(self, functions: Functions, problems: dict[str, Problem], request: Request) -> None:
        self.functions, self.model, self.at, self.request = functions, functions.model, functions.at, request
        self.w = np.zeros(functions.w.numel())
        self.w[self.at[Vec.P]] = request.p
        self.u, self.m = self.w[self.at[Vec.U]], self.w[self.at[Vec.M]]
        self.state = State(np.zeros(len(self.u)), np.ones(len(self.model.algebraics)), [0] * len(request.tables))
        self.call = {name: Call(each, self.w) for name, each in functions.plain.items()}
        self.history: History | None = None
        self.delayed = [each.row for each in self.model.delays]
        self._solvers = {name: Newton(each, self.w, request.rtol, request.atol) for name, each in problems.items()}
        self._actions = [Call(each, self.w) for each in functions.actions]
        self._targets = [
            (k, self.at[each.vector].start + each.row)
            for k, action in enumerate(self.model.events.actions)
            for each in action.assignments
        ]
        self._clocks = self.call["clocks"]().reshape(-1, 2).tolist()
        self._is_settled = self._is_starting = True

    @property
    def now(self) -> float:
        return float(self.w.item(0))

    def start(self) -> None:
        """Find the first point. The events of that instant are left to `handle`."""
        self._begin()
        self._solve_initial_system()
        self._is_starting = False
        for row, (left, right) in enumerate(self.call["surplus"]().reshape(-1, 2).tolist()):
            allowed = max(AGREEMENT, self.request.rtol) * max(abs(left), abs(right)) + self.request.atol
            if not abs(left - right) <= allowed:
                raise Stopped(Status.CONTRADICTION, row)
        self.state.triggered = [each != 0 for each in self.call["triggers"]().tolist()]
        self.propagate_discontinuity(only_jumps=False)

    def resume(self, snapshot: Snapshot) -> None:
        """Stand where a snapshot was taken. New parameters and inputs take effect with `handle`."""
        self._begin()
        state, now, inputs = self.state, self.now, self.u.copy()
        state.ticks = [tick + reached(self._next_tick(clock), now) for clock, tick in enumerate(state.ticks)]
        state.triggered = [each != 0 for each in snapshot.triggers.tolist()]
        np.copyto(self.w[self.at[Vec.POINT]], snapshot.point, where=~np.isnan(snapshot.point))
        for place, row, sign in names_of(self.model).links:
            self.w[place] = sign * self.request.p[row]
        jumps = np.abs(inputs - self.u) > 4 * SAME_INSTANT * (np.abs(inputs) + np.abs(state.slopes * now))
        state.given = {row: (inputs[row], state.slopes[row]) for row in np.flatnonzero(jumps).tolist()}
        self.u[~jumps] = inputs[~jumps]
        durations = self.call["durations"]()
        for time, assignment, value in snapshot.queue.tolist():
            if assignment >= 0:
                self._enqueue(time, int(assignment), value)
            elif not reached(time := time + durations[int(-1 - assignment)], now):
                self._enqueue(time, _DISCONTINUITY)
        if self.delayed:
            for j, duration in enumerate(durations.tolist()):
                if not reached(snapshot.history[0, 0] + duration, now):
                    raise Stopped(Status.NO_HISTORY, j)
            self.history = History(snapshot.history, durations)
            self.u[self.delayed] = self.history.read(now, after=True)
        self._is_starting = self._is_settled = False
        self.propagate_discontinuity(only_jumps=False)

    def queued(self) -> Array:
        """The delayed assignments, as a snapshot has them."""
        return np.array([each for each in self.state.queue if each[1] != _DISCONTINUITY], float).reshape(-1, 3)

    def _begin(self) -> None:
        """Take the start values, and all else that follows from the parameters alone."""
        self.w[0] = self.state.next_event = now = self.request.start
        self.w[self.at[Vec.START]] = self.call["first"]()
        renew_inputs(self.model, self.request.tables, self.state, now, self.u)
        self._require("parameter_checks", Status.BAD_PARAMETER)
        passed = [(now * (1 - SAME_INSTANT) - offset) / period for period, offset in self._clocks]
        self.state.ticks = [math.ceil(each) if each > 0 else 0 for each in passed]

    def handle(self) -> None:
        """Do all that is due at the present instant."""
        state = self.state
        has_rows = bool(state.given) or reached(state.next_row, self.now)
        has_event = bool(state.crossed) or reached(state.next_event, self.now)
        if has_rows and (state.crossed or state.is_near_crossing):
            # At a row of a table, the row's exact value decides a condition, not the rounded line that led up to it.
            state.crossed |= dict.fromkeys(state.crossed.keys() & self.functions.on_time, 0.0)
            has_event, self._is_settled = True, False
        if has_rows or has_event:
            self._remember()
        jumps = has_rows and renew_inputs(self.model, self.request.tables, state, self.now, self.u)
        if jumps or has_event:
            self._run_event(jumps)
        elif has_rows:
            self.propagate_discontinuity(only_jumps=False)
        state.is_pending = False

    def solve_algebraics(self) -> bool:
        """Find z, with the conditions as they are."""
        if not self.model.algebraics:
            return True
        solver = self._solvers["algebraic"]
        is_solved = solver.solve(self.state.branches)
        if is_solved:
            self.state.branches = solver.determinants.copy()
        return is_solved

    def rescale(self) -> None:
        """Scale the algebraic equations for the present point, because the integrator's QR does not pivot."""
        if self.model.algebraics:
            self.state.row_sizes = self._solvers["algebraic"].row_sizes()

    def check(self) -> None:
        """Stop the run if one of the model's checks fails here."""
        self._require("checks", Status.CHECK_FAILED)

    def _require(self, name: str, status: Status) -> None:
        holds = self.call[name]().tolist()
        if holds.count(1.0) < len(holds):
            raise Stopped(status, next(row for row, each in enumerate(holds) if each != 1))

    def _solve_initial_system(self) -> None:
        self._match_delays()
        self._update_conditions(first_only=False)
        for attempt in range(MOST_START_ITERATIONS):
            solved = self._solvers["initial"].solve() if self.model.initial.free else self.solve_algebraics()
            matched = self._match_delays()
            switched = self._update_conditions(first_only=attempt > 10)
            if matched and not switched:
                if solved:
                    return
                break
        raise Stopped(Status.CHATTERING, switched[-1]) if switched else Stopped(Status.NO_START)

    def _match_delays(self) -> bool:
        """Set each delay's output to its input, as the start requires. Returns whether they already agreed."""
        if not self.delayed:
            return True
        fed = np.nan_to_num(self.call["sources"](), nan=1, posinf=1, neginf=1)
        matched = bool((np.abs(fed - self.u[self.delayed]) <= 1e-3 * self.request.rtol * np.abs(fed)).all())
        self.u[self.delayed] = fed
        self.history = History(np.array([[-math.inf, self.now, *fed.repeat(5)]]), self.call["durations"]())
        return matched

    def _run_event(self, jumps: bool) -> None:
        state, now = self.state, self.now
        logged = len(state.log)
        self._switch_on_time()
        if jumps:
            self._log("jump", 0)
            self._is_settled = False
        if self.history:
            self.u[self.delayed] = self.history.read(now, after=True)
        self._deliver()
        for clock, action in enumerate(self.functions.clocked):
            if reached(self._next_tick(clock), now):
                self._act(action)
                state.ticks[clock] += 1
        self._run_state_events()
        state.crossed.clear()
        acted = len(state.log) > logged
        state.events += acted
        self.propagate_discontinuity(only_jumps=not acted)
        self._schedule()
        self.rescale()
        self.check()

    def _log(self, kind: str, index: int) -> None:
        self.state.log.append(EventRecord(self.now, kind, index))

    def _next_tick(self, clock: int) -> float:
        period, offset = self._clocks[clock]
        return float(offset + self.state.ticks[clock] * period)

    def _schedule(self) -> None:
        now = self.now
        instants = self.call["indicators"]()[self.functions.timed].tolist() if self.functions.timed else []
        coming = [each for each in instants if each > now and not reached(each, now)]
        arrivals = [each[0] for each in self.state.queue[:1]]
        self.state.next_event = min([math.inf, *coming, *arrivals, *map(self._next_tick, range(len(self._clocks)))])

    def _remember(self) -> None:
        if self.model.pre.numel():
            self.w[self.at[Vec.PRE]] = self.call["remembered"]()

    def _out_of_line(self, rows: Iterable[int]) -> list[int]:
        """The conditions that must switch. One that has just crossed stays while its indicator is near zero."""
        values, modes, now = self.call["indicators"]().tolist(), self.m.tolist(), self.now
        wrong = []
        for row in rows:
            condition, value = self.model.events.conditions[row], values[row]
            if condition.slope and self._is_starting and abs(value - now) <= SAME_INSTANT * now:
                holds = not condition.strict  # the start comes before the events of its instant
            elif condition.slope:
                holds = reached(value, now) == (condition.slope > 0)
            elif abs(value) < self.state.crossed.get(row, self.state.resting.get(row, 0.0)):
                continue
            else:
                holds = value > 0 if condition.strict else value >= 0
            if holds != bool(modes[row]):
                wrong.append(row)
        return wrong

    def _update_conditions(self, *, first_only: bool) -> list[int]:
        wrong = self._out_of_line(range(len(self.m))) if len(self.m) else []
        switched = wrong[:1] if first_only else wrong
        for row in switched:
            self.m[row] = 1 - self.m[row]
        return switched

    def _switch_on_time(self) -> None:
        """Switch the conditions whose zero crossing was located at this instant, and those of time events."""
        state, now = self.state, self.now
        timed = self._out_of_line(self.functions.timed) if self.functions.timed else []
        for row in sorted([*state.crossed, *timed]):
            last, chatter_count = state.switches.get(row, (-math.inf, 0))
            pause, brief = (
                now - last,
                max(CHATTER_WINDOW * max(now, 1e-3 * state.reach), state.blur * (row in state.crossed)),
            )
            chatter_count = chatter_count + (1 if pause <= brief else 1e-3) if pause <= 100 * brief else 0
            if chatter_count >= CHATTER_LIMIT:
                raise Stopped(Status.CHATTERING, row)
            state.switches[row] = now, chatter_count
            state.resting.pop(row, None)
            self.m[row] = 1 - self.m[row]
            self._log("switch", row)
            self._is_settled = False

    def _settle(self) -> None:
        """Solve for z and update the conditions in turn, until they are consistent."""
        if self._is_settled:
            return
        for attempt in range(MOST_EVENT_ITERATIONS + len(self.m)):
            solved = self.solve_algebraics()
            # Switching all at once can go round in circles where switching one at a time does not (Murty's rule).
            switched = self._update_conditions(first_only=attempt > 10)
            for row in switched:
                self._log("switch", row)
            if not switched:
                if not solved:
                    raise Stopped(Status.NO_SOLUTION)
                self._is_settled = True
                return
        raise Stopped(Status.CHATTERING, switched[-1])

    def _enqueue(self, time: float, assignment: int, value: float = 0.0) -> None:
        queue = self.state.queue
        position = bisect.bisect_left(queue, True, key=lambda each: not reached(each[0], time))
        queue.insert(position, (time, assignment, value))

    def _deliver(self) -> None:
        queue = self.state.queue
        while queue and reached(queue[0][0], self.now):
            _, assignment, value = queue.pop(0)
            self._is_settled = False
            if assignment != _DISCONTINUITY:
                action, place = self._targets[assignment]
                self.w[place] = value
                self._log("arrival", action)

    def _act(self, action: int) -> None:
        if self.model.events.actions[action].reads_solution:
            self._settle()
        self._log("action", action)
        results, now = self._actions[action]().tolist(), self.now
        if not all(map(math.isfinite, results[::2])) or not all(delay >= 0 for delay in results[1::2]):
            raise Stopped(Status.BAD_ASSIGNMENT, action)
        first = bisect.bisect_left(self._targets, (action, 0))
        for assignment, (value, delay) in enumerate(zip(results[::2], results[1::2], strict=True), first):
            if reached(now + delay, now):
                self.w[self._targets[assignment][1]] = value
                self._is_settled = False
            else:
                self._enqueue(now + delay, assignment, value)

    def _run_state_events(self) -> None:
        actions, state = self.functions.triggered, self.state
        for _ in range(MOST_EVENT_ITERATIONS):
            self._settle()
            if not actions:
                return
            before, state.triggered = state.triggered, [each != 0 for each in self.call["triggers"]().tolist()]
            due = [action for action, was, holds in zip(actions, before, state.triggered, strict=True) if holds > was]
            if not due:
                return
            # Zeno behaviour, as of a bouncing ball, must stop the run before rounding makes it miss an event.
            if rapid := [row for row in state.crossed if state.switches[row][1] >= ZENO_LIMIT]:
                raise Stopped(Status.CHATTERING, rapid[0])
            self._remember()
            for action in due:
                self._act(action)
        raise Stopped(Status.ENDLESS_ACTION, due[-1])

    def propagate_discontinuity(self, *, only_jumps: bool) -> None:
        """Schedule an event for the time at which a jump or corner of a delay's input reaches its output."""
        if not self.history:
            return
        last = self.history.last()
        jumps = np.abs(self.call["sources"]() - last) > self.request.atol + self.request.rtol * np.abs(last)
        for duration, has_jumped in zip(self.history.durations, jumps.tolist(), strict=True):
            if has_jumped or not only_jumps:
                self._enqueue(self.now + duration, _DISCONTINUITY)
                self.state.next_event = min(self.state.next_event, self.now + duration)

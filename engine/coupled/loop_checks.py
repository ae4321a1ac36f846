"""Checks of loops through an FMU for co-simulation whose outputs may follow its inputs only in its next step.

FMI promises no more than that (2.0, section 4.2.4), and such an FMU hides a delay of one step. What it declares of its
direct feedthrough cannot be relied on: most tools declare nothing, which stands for all. So it is measured.
"""

import contextlib
from collections.abc import Iterator, Sequence

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.opaque import OpaqueError
from plantwire.blocks.units import show
from plantwire.compose.dae.model import Array
from plantwire.engine.coupled.coupling import Coupling
from plantwire.engine.coupled.instants import Exchange
from plantwire.engine.coupled.members import OpaqueMember
from plantwire.engine.protocol import Request

_REMEDY = "Put a lag in the loop, or use an FMU for model exchange"

TRIALS_PER_INPUT = 10

NEGLIGIBLE = 1e-4
"""An output that is one step late gives no warning while its error is below this fraction of its range."""

WIDE_SWING, MOST_SWINGS = 0.4, 5
"""A loop is too fast for a fixed step once a signal reverses MOST_SWINGS times by WIDE_SWING of its range."""

WINDOW, MOST_TURNS, LEAST_PROGRESS = 1000, 20, 1e-4
"""Automatic steps have stalled if a signal oscillates while the run hardly advances.

That is: within WINDOW steps it reverses MOST_TURNS times, and they cover less than LEAST_PROGRESS of the run.
"""


class LoopChecks:
    """Follows the signals into `parts` over a run. `is_fixed` says that the user chose the communication step."""

    def __init__(self, exchange: Exchange, parts: Sequence[OpaqueMember], request: Request, is_fixed: bool) -> None:
        coupling = self._coupling = exchange.coupling
        self._exchange, self._parts, self._request, self._is_fixed = exchange, parts, request, is_fixed
        self._late = [part for part in parts if part.instance.may_answer_late] if coupling.has_loops else []
        self._owners = {row: part for part in parts for row in range(part.span.start, part.span.stop)}
        self._first_outputs = [part.values() for part in self._late]
        self._inputs, self._outputs = _Range(), _Range()
        # For each signal, at its worst instant: the value that the FMU had used, the true value, and the time.
        self._used, self._true, self._times = np.zeros((3, len(coupling.paths)))
        self._is_watched = np.zeros(len(coupling.paths), bool)
        for row in coupling.fed_back if is_fixed else coupling.maybe_algebraic:
            self._is_watched[row] = self._owners.get(row) in self._late
        self._turns, self._directions = np.zeros((2, len(coupling.paths)))
        self._steps, self._window_start = 0, request.start
        self._swinging: tuple[int, float] | None = None

    def note(self, time: float, changes: Array | None = None) -> None:
        """Record an instant after its events. `changes` are those of the signals over the step before it."""
        if not self._late or self._swinging:  # once a loop swings, later values may be too large to try on the FMU
            return
        signals = self._exchange.signals(time)
        self._inputs.add(signals)
        self._outputs.add(self._exchange.point)
        used = signals.copy()
        for part, first in zip(self._late, self._first_outputs, strict=True):
            has_not_computed = changes is None and np.array_equal(first, part.values())
            used[part.span] = part.instance.start_inputs if has_not_computed else part.stepped_with
        worse = np.abs(signals - used) > np.abs(self._true - self._used)
        self._used[worse], self._true[worse], self._times[worse] = used[worse], signals[worse], time
        if changes is not None and self._is_watched.any():
            (self._look_for_swings if self._is_fixed else self._look_for_a_stall)(time, changes)

    def verdict(self) -> str | None:
        """What is wrong with the run, if anything. This tries inputs on the parts, so the run cannot go on after it."""
        unit, paths = self._coupling.model.time_unit, self._coupling.paths
        if worst := max(self._late_outputs(), default=None):
            error, row, place = worst
            output = self._coupling.variable(place)
            return (
                f"{self._owners[row].name} passes {paths[row]} on to {output.path} only in its next step, so the "
                f"algebraic loop through them is not solved: at t = {show(self._times[row], unit)}, {output.path} is "
                f"off by about {show(float(f'{error:.2g}'), output.unit)}. {_REMEDY}"
            )
        if self._swinging:
            row, time = self._swinging
            return (
                f"by t = {show(time, unit)}, the signal into {paths[row]} swings over much of its range from one step "
                f"to the next, so the loop through {self._owners[row].name} is too fast for its communication_step. "
                "Give a shorter one, or none"
            )
        return None

    def _count_turns(self, changes: Array, least: Array) -> NDArray[np.bool_]:
        """Count the changes of direction among steps above a size, and return which signals made such a step."""
        counts: NDArray[np.bool_] = self._is_watched & (np.abs(changes) > least)
        self._turns += counts & (changes * self._directions < 0)
        self._directions[counts] = np.sign(changes[counts])
        return counts

    def _look_for_swings(self, time: float, changes: Array) -> None:
        """Count wide reversals. A calm step lowers the count, so that swings far apart do not add up."""
        resolution = self._resolution(self._inputs.size, self._coupling.nominals)
        is_wide = self._count_turns(changes, np.maximum(WIDE_SWING * self._inputs.width, resolution))
        self._turns = np.maximum(self._turns - 0.25 * ~is_wide, 0.0)
        if self._turns.max() >= MOST_SWINGS:
            self._swinging = int(np.argmax(self._turns)), time

    def _look_for_a_stall(self, time: float, changes: Array) -> None:
        """Stop a run in which step control keeps a loop oscillating at the tolerance, with ever tiny steps."""
        self._count_turns(changes, self._request.atol * self._coupling.nominals)
        self._steps += 1
        if self._steps % WINDOW:
            return
        row = int(np.argmax(self._turns))
        if self._turns[row] >= MOST_TURNS and time - self._window_start < LEAST_PROGRESS * self._request.times[-1]:
            raise OpaqueError(
                f"the signal into {self._coupling.paths[row]} swings to and fro however short the step is. That "
                f"happens in an algebraic loop where {self._owners[row].name} computes its outputs only in its next "
                f"step. {_REMEDY}"
            )
        self._turns[:], self._window_start = 0.0, time

    def _late_outputs(self) -> Iterator[tuple[float, int, int]]:
        """The error, the signal and the place of each output that is late within a true algebraic loop."""
        rows = self._coupling.maybe_algebraic
        if (self._used == self._true)[rows].all() or any(part.instance.has_failed for part in self._parts):
            return
        graph = self._coupling.instant_graph.copy()
        errors: dict[tuple[int, int], float] = {}
        for row in rows:
            part = self._owners[row]
            responds, late = self._response(part, row)
            graph.remove_edges_from((("signal", row), place) for place in part.places[~responds].tolist())
            errors |= {(row, place): error for place, error in zip(part.places.tolist(), late.tolist(), strict=True)}
        for (row, place), error in errors.items():
            if error and nx.has_path(graph, place, ("signal", row)):
                yield error, row, place

    def _response(self, part: OpaqueMember, row: int) -> tuple[NDArray[np.bool_], Array]:
        """Which outputs follow an input directly, and by how much each was late at that input's worst instant."""
        responds, late = np.zeros(len(part.places), bool), np.zeros(len(part.places))
        nominals = np.array([self._coupling.variable(place).nominal for place in part.places])
        resolution = self._resolution(self._outputs.size[part.places], nominals)
        low, high, used, true = self._inputs.low[row], self._inputs.high[row], self._used[row], self._true[row]
        for levels in {(low, high), (used, true)}:
            if levels[0] != levels[1] and not part.instance.has_failed:
                with contextlib.suppress(OpaqueError):  # an FMU that refuses a trial has still made its run
                    at_once, in_step = _tried(part, row - part.span.start, *levels)
                    responds |= np.maximum(at_once, in_step) > NEGLIGIBLE * resolution
                    late = np.maximum(late, in_step * abs((true - used) / (levels[1] - levels[0])))
        matters = late > np.maximum(NEGLIGIBLE * self._outputs.width[part.places], resolution)
        return responds, late * matters

    def _resolution(self, sizes: Array, nominals: Array) -> Array:
        """How far from their true values the step control and the loops' iteration may leave some signals."""
        return 50 * (self._request.rtol * sizes + self._request.atol * nominals)


class _Range:
    """The lowest and highest values so far."""

    low: Array = np.array(np.inf)
    high: Array = np.array(-np.inf)

    def add(self, values: Array) -> None:
        self.low, self.high = np.minimum(self.low, values), np.maximum(self.high, values)

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def size(self) -> Array:
        return np.maximum(self.high, -self.low)


def _tried(part: OpaqueMember, column: int, before: float, after: float) -> tuple[Array, Array]:
    """Step one input, and measure how far the outputs jump: at once, and only after the next step.

    An output that goes on moving follows a state, and has not jumped. Each level is held for two steps before it is
    read, since an FMU may differentiate its input or compute its outputs ahead of its states.
    """

    def outputs(level: float, steps: int) -> Array:
        part.offer(np.where(np.arange(len(part.inputs)) == column, level, part.inputs))
        if part.instance.may_answer_late:
            part.settle()
            for _ in range(steps):
                part.instance.take_trial_step()
        return part.values()

    first, at_once, in_step, later = outputs(before, 2), outputs(after, 0), outputs(after, 2), outputs(after, 1)
    jump = np.abs(in_step - at_once)
    return np.abs(at_once - first), np.where(np.abs(later - in_step) < 0.1 * jump, jump, 0.0)


def trial_steps(coupling: Coupling, number: int) -> int:
    """The most steps that `verdict` asks of a member."""
    span = coupling.spans[number]
    return TRIALS_PER_INPUT * sum(span.start <= row < span.stop for row in coupling.maybe_algebraic)

"""What happens at instants: clocks, state events and assertions."""

from dataclasses import dataclass
from typing import Literal

from plantwire.blocks.errors import ModelError, Source, caller, located
from plantwire.blocks.expressions import COMPARISONS, LOGIC, Expr, Operand, Vector, as_expr, elements
from plantwire.blocks.statements import noted


@dataclass(frozen=True, eq=False)
class Trigger:
    """A clock (period and offset) or a condition, waiting for `do`."""

    args: tuple[Expr, ...]
    source: Source

    def do(self, *assignments: Expr) -> "WhenClause":
        """Make assignments such as `self.x.set(value)` at each instant. All read the values from before."""
        each = [one for given in assignments for one in (elements(given) if isinstance(given, Expr) else [given])]
        if not all(isinstance(one, Expr) and one.op == "set" for one in each):
            raise ModelError(located("do() takes assignments, written as self.x.set(value)", self.source))
        return noted(WhenClause(self, tuple(each)), self.source)


@dataclass(frozen=True, eq=False)
class WhenClause:
    """Assignments, and the trigger that runs them."""

    trigger: Trigger
    assignments: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Assertion:
    """A condition that must hold all through a run."""

    condition: Expr
    message: str
    source: Source
    warns: bool = False


def every(period: Operand, offset: Operand = 0) -> Trigger:
    """A clock that ticks at `offset + k * period`, for k = 0, 1, 2 and so on."""
    return Trigger((as_expr(period), as_expr(offset)), caller())


def when(condition: Expr) -> Trigger:
    """The instants at which the condition turns true. A condition that is true at the start does not trigger."""
    if isinstance(condition, Vector):
        raise ModelError(located("when() takes one condition, not a vector of them", caller()))
    return Trigger((_checked(condition, "when"),), caller())


def require(condition: Expr, message: str, *, level: Literal["error", "warning"] = "error") -> Assertion:
    """Stop the run with this message as soon as the condition fails.

    With `level="warning"` the run goes on, and warns once, with the time and the values that the condition reads.
    That is how a block states the range in which its equations hold.
    """
    source = caller()
    if level not in ("error", "warning"):
        raise ModelError(located(f"require() takes as level 'error' or 'warning', not {level!r}", source))
    return noted(Assertion(_checked(condition, "require"), message, source, level == "warning"), source)


def _checked(condition: object, word: str) -> Expr:
    if not isinstance(condition, Expr) or any(each.op not in COMPARISONS + LOGIC for each in elements(condition)):
        raise ModelError(located(f"{word}() takes a condition on variables, such as self.level > 0", caller()))
    return condition

"""The verdict on one plant by one route."""

import re
import traceback
import warnings
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from plantwire.blocks import PlantwireError
from trials.plant import Plant
from trials.reference import FIRST, TIGHT, TIGHTEST, Array, Solution, Unsettled
from trials.routes import Route

TOLERANCE = 1e-3
"""Of a variable's range."""


class Outcome(StrEnum):
    RIGHT = "right"
    REFUSED = "refused with a true cause"
    FALSE_WARNING = "right, with a warning"
    WARNED = "wrong, with a warning"
    WRONG = "silently wrong"
    WRONGLY_REFUSED = "refused wrongly"
    UNSETTLED = "unsettled"


class Verdict(NamedTuple):
    outcome: Outcome
    detail: str = ""


def judge(plant: Plant, route: Route) -> Verdict:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("always", RuntimeWarning)
            got = route.run(plant)
    except Unsettled as reason:
        return Verdict(Outcome.UNSETTLED, str(reason))
    except PlantwireError as error:
        return _refusal(plant, str(error))
    except Exception:
        return Verdict(Outcome.WRONGLY_REFUSED, f"a raw exception: {traceback.format_exc(limit=-2)}")
    said = " ".join(dict.fromkeys(str(each.message) for each in caught if not _NO_CONCERN.search(str(each.message))))
    try:
        fault = f"{plant.fault.part} is ill-posed, and ran" if plant.fault else _disagreement(plant, route, got)
    except Unsettled as reason:
        return Verdict(Outcome.UNSETTLED, str(reason))
    if fault:
        return Verdict(Outcome.WARNED, f"{fault}. {said}") if said else Verdict(Outcome.WRONG, fault)
    return Verdict(Outcome.FALSE_WARNING, said) if said else Verdict(Outcome.RIGHT)


# This notice tells of the method. It neither excuses a wrong number nor blames a sound plant.
_NO_CONCERN = re.compile("finite differences")


def _refusal(plant: Plant, message: str) -> Verdict:
    if plant.fault and plant.fault.part in message and re.search(plant.fault.cause, message):
        return Verdict(Outcome.REFUSED, message)
    return Verdict(
        Outcome.WRONGLY_REFUSED, f"(the cause is in {plant.fault.part}) {message}" if plant.fault else message
    )


def errors(plant: Plant, got: Array, expected: Solution) -> Array:
    """How far each value is off, as a fraction of its variable's range. A value that is not a number is infinitely so.

    The range of a variable that hardly moves counts as 1 % of its size, or of the swing that it was made for.
    """
    swings = np.array([each.scale.swing / each.scale.unit.factor for each in plant.judged])
    sizes = np.max([swings, abs(expected.least), abs(expected.most)], axis=0)
    ranges = np.maximum(expected.most - expected.least, 0.01 * sizes)
    return np.where(np.isfinite(got), np.maximum(expected.low - got, got - expected.high).clip(0) / ranges, np.inf)


def _disagreement(plant: Plant, route: Route, got: Array) -> str:
    """The worst error, if it is too large. It counts only where two references in a row agree with each other."""
    previous = None
    for effort in (FIRST, TIGHT, TIGHTEST):
        expected = route.expected(plant, effort)
        off = errors(plant, got, expected)
        if off.max() <= TOLERANCE:
            return ""
        if previous and errors(plant, (expected.low + expected.high) / 2, previous).max() < TOLERANCE / 10:
            column = int((off.max(axis=0) > TOLERANCE).argmax())  # the first, since the others may follow from it
            row = int(off[:, column].argmax())
            values = f"{plant.judged[column].path} is {got[row, column]:.6g} for {expected.low[row, column]:.6g}"
            return f"{values} in row {row}: off by {off[row, column]:.2g} of its range"
        previous = expected
    raise Unsettled("the references disagree with one another")

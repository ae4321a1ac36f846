import functools
import json
from pathlib import Path

import pytest

from plantwire.library.papers import reproduce

REFERENCE = json.loads(Path(__file__).with_name("reference-values.json").read_text())
TOLERANCE = REFERENCE["about"]["tolerance"]
INPUTS = {"D", "D1", "D2", "u", "input"}


def _tolerance(path, siblings):
    """The file's tolerance for the number at a path of keys. `siblings` is the list that it stands in."""
    for name in ("fraction_saturated", "lmi_margin_4_digits"):
        if name in path:
            return TOLERANCE[name]
    if any("eigenvalues" in str(key) for key in path) and siblings.count(siblings[path[-1]]) > 1:
        return TOLERANCE["repeated_eigenvalues"]
    if "static" in path or "design" in path or "setup" in path:
        return TOLERANCE["static_and_design"]
    if "checkpoints" in path:
        return TOLERANCE["checkpoint_inputs" if path[-1] in INPUTS else "checkpoints"]
    return TOLERANCE["metrics" if "metrics" in path else "other_scenario_results"]


def _differences(found, expected, path, siblings=()):
    place = ".".join(map(str, path))
    if isinstance(expected, dict):
        if not isinstance(found, dict) or found.keys() != expected.keys():
            yield f"{place}: the keys are {list(found) if isinstance(found, dict) else found}, not {list(expected)}"
            return
        for key, each in expected.items():
            yield from _differences(found[key], each, (*path, key))
    elif isinstance(expected, list):
        if not isinstance(found, list) or len(found) != len(expected):
            yield f"{place}: {found} is not a list of {len(expected)}"
            return
        for index, each in enumerate(expected):
            yield from _differences(found[index], each, (*path, index), expected)
    elif type(expected) in (int, float) and type(found) in (int, float):
        tolerance = _tolerance(path, siblings)
        if not abs(found - expected) <= tolerance["atol"] + tolerance["rtol"] * abs(expected):
            yield f"{place}: {found} is not {expected} within {tolerance}"
    elif type(found) is not type(expected) or found != expected:
        yield f"{place}: {found!r} is not {expected!r}"


@pytest.fixture(scope="session")
def reference():
    """The independently computed values, by study."""
    return REFERENCE


@pytest.fixture(scope="session")
def reproduced():
    """Gives the reproduction of a whole study, which is run once for all tests."""
    return functools.cache(reproduce)


@pytest.fixture(scope="session")
def differences():
    """Lists where the results of a scenario, or of "static", leave the reference: in keys, or beyond its tolerances."""

    def compare(study, scenario, found):
        expected = REFERENCE[study]["static"] if scenario == "static" else REFERENCE[study]["scenarios"][scenario]
        return list(_differences(json.loads(json.dumps(found)), expected, (scenario,)))

    return compare

"""Fixtures for all tests."""

import os
from pathlib import Path

import pytest

from plantwire.blocks import Block
from tests import openmodelica


@pytest.fixture(scope="session", params=["native", "casadi"])
def engine(request):
    """The name of each engine in turn."""
    return request.param


@pytest.fixture(scope="session")
def data():
    """The folder of the data that is not in the repository."""
    if not os.environ.get("PLANTWIRE_DATA"):
        pytest.skip("PLANTWIRE_DATA does not name the folder with the BSM2 data")
    return Path(os.environ["PLANTWIRE_DATA"])


@pytest.fixture(scope="session")
def omc():
    """The path of OpenModelica's compiler, for the tests that it judges."""
    return openmodelica.omc() or pytest.skip(openmodelica.MISSING)


@pytest.fixture(scope="session")
def block():
    """A block from a function that gives its equations, and its declarations."""

    def make(equations, **members):
        return type("plant", (Block,), {"equations": equations, **members})()

    return make

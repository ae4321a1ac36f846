"""Fixtures for all tests, and the option with which CI lets none of them skip."""

import os
from pathlib import Path

import pytest

from plantwire.blocks import Block
from plantwire.engine.native import building
from tests import openmodelica

OPTIMISED = (
    "tests/engine/native/test_toolchain",
    "tests/engine/ensembles",
    "tests/engine/test_accuracy",
    "tests/library/papers",
)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests compile for longer than they run. Those in OPTIMISED, and all in other processes, get users' flags."""
    building.OPTIMISATION = "-O2" if item.nodeid.startswith(OPTIMISED) else "-Og"


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """The slowest tests come last, so a worker that runs out takes over some of another's."""
    from xdist.scheduler import WorkStealingScheduling

    return WorkStealingScheduling(config, log) if config.getvalue("dist") == "load" else None


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="fail where a test is skipped or expected to fail")


def _forbidden_skips(config):
    """The terminal's counts include modules that skip at collection, and the reports of xdist's workers."""
    stats = config.pluginmanager.get_plugin("terminalreporter").stats if config.getoption("--fail-on-skip") else {}
    return len(stats.get("skipped", ())) + len(stats.get("xfailed", ()))


def pytest_sessionfinish(session):
    if not hasattr(session.config, "workerinput") and _forbidden_skips(session.config):
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    if count := _forbidden_skips(config):
        terminalreporter.write_sep("!", f"this run fails by --fail-on-skip: {count} skipped", red=True)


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

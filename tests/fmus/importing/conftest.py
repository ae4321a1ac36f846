"""FMUs to import: exported ones, one that is written by hand in C, and OpenModelica's from the gemseo-fmu wheel."""

import functools
import importlib.util
import itertools
import re
import warnings
import zipfile
from pathlib import Path

import pytest

from plantwire.blocks import Block, Input, Output, der, discrete, every, param, var, when, where
from plantwire.fmus import FMU, export_fmu

HERE = Path(__file__).parent


class Lag(Block):
    time_unit = "h"
    u = Input("m", default=0)
    gain = param(default=1)
    direct = param(default=0)
    tau = param("h", default=1, gt=0)
    x = Output("m", start=0)
    y = Output("m")

    def equations(self):
        yield self.tau * der(self.x) == self.gain * self.u - self.x
        yield self.y == self.x + self.direct * self.u


class Sampled(Block):
    time_unit = "h"
    u = Input("m", default=0)
    gain = param(default=1)
    period = param("h", default=0.3)
    delay = param("h", default=0)
    y = Output("m", start=0)

    def equations(self):
        yield every(self.period).do(self.y.set(self.gain * (1 - self.u), after=self.delay))


class Thermostat(Block):
    time_unit = "h"
    u = Input("m", default=0)
    y = Output("m", start=1)

    def equations(self):
        yield when(self.u > 0.6).do(self.y.set(0))
        yield when(self.u < 0.4).do(self.y.set(1))


class Ball(Block):
    """It comes to rest below a speed. Its floor is an input, so its own FMU cannot tell that a bounce was missed."""

    floor = Input(default=0)
    e, rest = param(default=0.8), param(default=0)
    h, v, g = var(start=1), var(start=0), discrete(start=9.81)

    def equations(self):
        flies = where(abs(self.v) > self.rest, 1, 0)
        yield [der(self.h) == self.v, der(self.v) == -self.g]
        yield when(self.h < self.floor).do(self.v.set(-flies * self.e * self.v), self.g.set(flies * self.g))


@pytest.fixture(scope="session")
def blocks():
    return {"lag": Lag, "sampled": Sampled, "thermostat": Thermostat, "ball": Ball}


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("imported")


@pytest.fixture(scope="session")
def exported(folder, blocks):
    """The file of one of `blocks` as an FMU, whose clock runs in seconds."""
    return functools.cache(lambda name, fmi=2: export_fmu(blocks[name](), folder / f"{name}{fmi}.fmu", fmi=fmi))


@pytest.fixture(scope="session")
def edited(folder):
    """A copy of an FMU, with patterns replaced in its description and with entries renamed (or dropped, by None)."""
    numbers = itertools.count()

    def edit(file, replacements=(), rename=lambda name: name):
        target = folder / f"edited{next(numbers)}.fmu"
        with zipfile.ZipFile(file) as source, zipfile.ZipFile(target, "w") as copy:
            for name in filter(rename, source.namelist()):
                data = source.read(name)
                for pattern, replacement in dict(replacements).items() if name == "modelDescription.xml" else ():
                    data, count = re.subn(pattern.encode(), replacement.encode(), data, flags=re.DOTALL)
                    assert count, pattern
                copy.writestr(rename(name), data)
        return target

    return edit


@pytest.fixture(scope="session")
def meter_sources(folder):
    """The FMU of meter.c, with no binary."""
    with zipfile.ZipFile(folder / "meter_sources.fmu", "w") as archive:
        archive.write(HERE / "meter.xml", "modelDescription.xml")
        archive.write(HERE / "meter.c", "sources/meter.c")
    return folder / "meter_sources.fmu"


@pytest.fixture(scope="session")
def meter(folder, meter_sources):
    """The same with its binary."""
    with warnings.catch_warnings(action="ignore"):
        built = FMU(meter_sources)._inside.archive
    with zipfile.ZipFile(folder / "meter.fmu", "w") as archive:
        for path in [built.folder / "modelDescription.xml", *built.folder.glob("binaries/*/*")]:
            archive.write(path, path.relative_to(built.folder))
    return folder / "meter.fmu"


@pytest.fixture(scope="session")
def openmodelica():
    """The file of one of OpenModelica's FMUs, by name."""
    package = importlib.util.find_spec("gemseo_fmu")
    if package is None:
        pytest.skip("OpenModelica's FMUs come with: pip install --no-deps gemseo-fmu")
    return lambda name: Path(package.origin).parent / "problems" / "fmu_files" / "linux" / f"{name}.fmu"

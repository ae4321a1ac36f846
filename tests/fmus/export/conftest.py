import ctypes
import functools
import itertools
import subprocess
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy import fmi2
from fmpy.simulation import instantiate_fmu

from plantwire.blocks import (
    Block,
    Input,
    Output,
    delay,
    der,
    discrete,
    every,
    option,
    param,
    quantity,
    require,
    series,
    time,
    var,
    when,
    where,
)
from plantwire.compose import Flowsheet, flatten
from plantwire.fmus import export_fmu
from plantwire.library import plant

TEXT = "<b>&amp; \"q\" 'a' */ ??/ %s%n #1# \\ é 水 </td>"


class Lag(Block):
    tau = param("d", gt=0)
    u = Input("m")
    x = var("m", start=0)

    def equations(self):
        yield self.tau * der(self.x) == self.u - self.x


class Rig(Block):
    """One of each thing that an FMU must handle, in days. The loop's solution is z = u."""

    time_unit = "d"
    piped = option(default=False)
    gain = param("1", default=2, gt=0, le=100, doc="of the direct path")
    half = param("d", default=0.5, gt=0)
    first = param("m", default=0.5)
    u = Input("m", default=1, ge=-10, doc="what drives it")
    other = Input("m", default=0)
    z = var("m", guess=1)
    lag = Lag(tau=2 * half, start={"x": 2 * first})
    level = lag.x
    direct, looped, smooth, above = Output("m"), Output("m"), Output("m"), Output("1")
    held, late, previous = Output("m", start=0), Output("m", start=0), Output("m", start=0)
    alarms, ticks, stored = Output(start=0), discrete(start=0), discrete("m", start=0)
    dose, area = var("1", start=0), var("d", start=0)
    echo = Output("m")

    def equations(self):
        yield self.z + self.z**3 / "1 m2" == self.u + self.u**3 / "1 m2"
        yield self.lag.u == self.z
        yield [self.direct == self.gain * self.u, self.looped == self.z, self.smooth == self.lag.x]
        yield self.above == where(self.other > 0, 1, 0)
        yield when(self.u > 2).do(self.alarms.set(self.alarms + 1))
        yield every("8 h").do(self.held.set(self.u), self.ticks.set(self.ticks + 1), self.late.set(self.u, after=1))
        yield every("8 h").do(self.previous.set(self.stored), self.stored.set(self.u))
        yield der(self.dose) == where((time > 1.3) & (time < 1.3 + 1 / 1440), 1, 0) / "1 min"
        yield der(self.area) == series([0, 1, 1, 2], [0, 1, 3, 1])
        yield self.echo == (delay(self.lag.x, 0.25) if self.piped else 0)
        yield require(self.lag.x < 20, "it runs over")


class Ball(Block):
    """Its bounces pile up at sqrt(2 / g) (1 + e) / (1 - e). Its text has each sign that means something somewhere."""

    text = option(default="")
    größe = param("m", default=1, gt=0)
    e = param(default=0.8)
    h, v = var("m", start=größe), var("m/s", start=0)

    def build(self):
        self.limit = param("µm", default=1e9, doc=self.text + "\x07")

    def equations(self):
        yield [der(self.h) == self.v, der(self.v) == -quantity("9.81 m/s2")]
        yield when(self.h < 0).do(self.v.set(-self.e * self.v))
        yield require(self.h < self.limit, self.text * 30)


class Archive:
    """An exported FMU, unpacked."""

    def __init__(self, file, folder):
        self.file, self.folder = str(file), Path(fmpy.extract(file, folder))
        self.description = fmpy.read_model_description(file, validate=False)
        self.variables = {each.name: each for each in self.description.modelVariables}
        self.fmi = int(self.description.fmiVersion[0])
        (self.binary,) = self.folder.glob(f"binaries/*/*{fmpy.sharedLibraryExtension}")

    def simulate(self, kind, stop, step, outputs, **options):
        """FMPy's own run, with one row for each step. Times are the FMU's."""
        options = {"relative_tolerance": 1e-10, "record_events": False, "validate": False} | options
        return fmpy.simulate_fmu(
            str(self.folder), fmi_type=kind, stop_time=stop, output_interval=step, output=list(outputs), **options
        )


class Instance:
    """FMPy's instance, by names and alike for both versions. `log` has what the FMU said."""

    def __init__(self, archive, kind, **options):
        self.archive, self.fmi, self.log, self.time = archive, archive.fmi, [], 0.0
        self._callbacks = fmi2.fmi2CallbackFunctions(logger=fmi2.fmi2CallbackLoggerTYPE(self._note))
        if self.fmi == 3:
            self.raw = instantiate_fmu(archive.folder, archive.description, kind, logger=self._note, **options)
            return
        made = fmi2.FMU2Slave if kind == "CoSimulation" else fmi2.FMU2Model
        identifier = archive.description.coSimulation.modelIdentifier
        self.raw = made(guid=archive.description.guid, unzipDirectory=archive.folder, modelIdentifier=identifier)
        self.raw.instantiate(callbacks=self._callbacks)

    def _note(self, *arguments):
        self.log.append(arguments[-1].decode())

    def call(self, in_fmi2, in_fmi3, *arguments):
        return getattr(self.raw, in_fmi2 if self.fmi == 2 else in_fmi3)(*arguments)

    def references(self, names):
        return [name if isinstance(name, int) else self.archive.variables[name].valueReference for name in names]

    def enter(self, tolerance=1e-10, start=0.0, stop=None):
        self.time = start
        self.call("setupExperiment", "enterInitializationMode", tolerance, start, stop)
        if self.fmi == 2:
            self.raw.enterInitializationMode()
        return self

    def start(self, **options):
        self.enter(**options).raw.exitInitializationMode()
        return self

    def get(self, *names):
        values = self.call("getReal", "getFloat64", self.references(names))
        return values[0] if len(names) == 1 else values

    def set(self, values):
        self.call("setReal", "setFloat64", self.references(values), list(values.values()))
        return self

    def step(self, size):
        self.raw.doStep(self.time, size)
        self.time += size
        return self

    def save(self):
        """The state, serialised."""
        state = self.call("getFMUstate", "getFMUState")
        saved = self.call("serializeFMUstate", "serializeFMUState", state)
        self.call("freeFMUstate", "freeFMUState", state)
        return saved, self.time

    def restore(self, saved):
        state = self.call("deSerializeFMUstate", "deserializeFMUState", saved[0], ctypes.c_void_p())
        self.call("setFMUstate", "setFMUState", state)
        self.call("freeFMUstate", "freeFMUState", state)
        self.time = saved[1]
        return self

    def slopes(self, of, wrt):
        return self.raw.getDirectionalDerivative(self.references(of), self.references(wrt), list(wrt.values()))

    def event(self):
        """Whether the states have changed, and the next event's time."""
        *_, changed, has_next, next_time = self.call("newDiscreteStates", "updateDiscreteStates")
        return bool(changed), next_time if has_next else np.inf

    def array(self, in_fmi2, in_fmi3, values):
        """Call a function of model exchange that reads or fills an array."""
        values = np.array(values, float)
        self.call(in_fmi2, in_fmi3, values.ctypes.data_as(ctypes.POINTER(ctypes.c_double)), len(values))
        return values


@pytest.fixture(scope="session", params=[2, 3], ids=["fmi2", "fmi3"])
def fmi(request):
    return request.param


@pytest.fixture(params=["CoSimulation", "ModelExchange"])
def kind(request):
    return request.param


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    """Exports a block or a model, and unpacks the archive."""
    folder, numbers = tmp_path_factory.mktemp("fmus"), itertools.count()

    def export(block, **options):
        name = folder / str(next(numbers))
        return Archive(export_fmu(block, name.with_suffix(".fmu"), **options), name)

    return export


@pytest.fixture(scope="session")
def built_in(exported):
    """The model of a built-in plant, and its FMU in each version."""

    @functools.cache
    def export(name):
        model = flatten(plant(name))
        return model, {fmi: exported(model, fmi=fmi) for fmi in (2, 3)}

    return export


@pytest.fixture(scope="session")
def rig_block():
    return Rig


@pytest.fixture(scope="session")
def rig(exported, fmi):
    return exported(Rig(), fmi=fmi)


@pytest.fixture(scope="session")
def piped_rig(exported, fmi):
    return exported(Rig(piped=True), fmi=fmi)


@pytest.fixture(scope="session")
def wordy_sheet():
    sheet = Flowsheet(TEXT, time_unit="s")
    sheet.add("naïve", Ball(text=TEXT))
    return sheet


@pytest.fixture(scope="session")
def wordy_ball(exported, wordy_sheet, fmi):
    return exported(wordy_sheet, fmi=fmi)


@pytest.fixture
def instance():
    """Makes instances, and frees them after the test."""
    made = []

    def make(archive, kind="CoSimulation", **options):
        made.append(Instance(archive, kind, **options))
        return made[-1]

    yield make
    for each in made:
        each.raw.freeInstance()


@pytest.fixture(scope="session")
def c_importer(tmp_path_factory):
    """Builds importer.c with some options, and runs it on an FMI 2 archive. Gives a row for each step."""

    def run(archive, step, count, names, options=()):
        program = tmp_path_factory.mktemp("importer") / "importer"
        headers, source = Path(fmpy.__file__).with_name("c-code"), Path(__file__).with_name("importer.c")
        command = ["cc", "-Wall", "-Wextra", "-Werror", *options, f"-I{headers}", source, "-o", program, "-ldl"]
        subprocess.run(command, check=True)
        references = [archive.variables[name].valueReference for name in names]
        arguments = [program, archive.binary, archive.description.guid, step, count, *references]
        done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, env={}, timeout=60)
        assert (done.returncode, done.stderr) == (0, "")
        return np.loadtxt(done.stdout.splitlines())

    return run

import shutil
from pathlib import Path

import numpy as np
import pytest

from plantwire.blocks import InputError, PlantwireWarning, der, param, var, where
from plantwire.engine import Simulator
from plantwire.engine.ensembles.checkpoints import Checkpoint

STUDY = {"stop": 2, "step": 0.5, "params": {"k": np.linspace(0, 2, 200), "growth": 0.1}, "outputs": ["x", "y"]}


def chunks(folder):
    return {each.name: each.stat().st_ino for each in sorted(folder.glob("runs-*.npz"))}


def test_an_interrupted_study_resumes_and_repeats_no_run(pond, tmp_path, monkeypatch):
    write = Checkpoint.write

    def until_interrupted(self, runs, *rest):
        if runs.start >= 100:
            raise KeyboardInterrupt
        write(self, runs, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "write", until_interrupted)
        pond.run_many(**STUDY, checkpoint=tmp_path, workers=1)
    kept = chunks(tmp_path)
    resumed = pond.run_many(**STUDY, checkpoint=tmp_path, workers=3)
    assert kept and kept.items() < chunks(tmp_path).items()
    assert sum(int(name[15:24]) - int(name[5:14]) for name in chunks(tmp_path)) == 200
    assert np.array_equal(resumed["x"], pond.run_many(**STUDY)["x"])


def test_failures_are_kept_with_their_reasons(pond, tmp_path):
    for _ in range(2):
        with pytest.warns(PlantwireWarning, match="1 of 20 runs failed"):
            found = pond.run_many(2, 1, params={"growth": [0] * 19 + [1]}, checkpoint=tmp_path / "new")
        assert list(found.failures) == [19] and "y escapes to infinity" in found.failures[19]


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped"])
def test_the_runs_of_a_damaged_chunk_are_made_again(pond, tmp_path, damage):
    first = pond.run_many(**STUDY, checkpoint=tmp_path, workers=1)
    file, other = sorted(tmp_path.glob("runs-*"))[:2]
    content = file.read_bytes()
    flipped = content[:400] + bytes([content[400] ^ 1]) + content[401:]
    file.write_bytes({"cut": content[:500], "flipped": flipped, "swapped": other.read_bytes()}[damage])
    with pytest.warns(PlantwireWarning, match="made again"):
        assert np.array_equal(pond.run_many(**STUDY, checkpoint=tmp_path)["x"], first["x"])


def test_a_chunk_whose_rows_seem_to_begin_earlier_is_made_again(pond, tmp_path):
    study = STUDY | {"step": 0.002}
    first = pond.run_many(**study, checkpoint=tmp_path, workers=1)
    file = max(tmp_path.glob("runs-*"), key=lambda each: each.stat().st_size)
    content = bytearray(file.read_bytes())
    # The length of the array's header: with this bit cleared, numpy stops 16 bytes before the end.
    content[content.index(b"\x93NUMPY") + 8] ^= 16
    file.write_bytes(content)
    with pytest.warns(PlantwireWarning, match="made again"):
        assert np.array_equal(pond.run_many(**study, checkpoint=tmp_path)["x"], first["x"])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"params": {"k": np.linspace(0, 3, 200), "growth": 0.1}}, "varied values"),
        ({"params": {"k": np.linspace(0, 2, 200), "growth": 0.2}}, "shared values"),
        ({"outputs": ["y", "x"]}, "outputs"),
        ({"stop": 1.9}, "times"),
        ({"rtol": 1e-7}, "solver settings"),
        ({"inputs": {"u": 1}}, "inputs"),
    ],
)
def test_another_study_is_refused_and_nothing_is_lost(pond, tmp_path, change, named):
    pond.run_many(**STUDY, checkpoint=tmp_path)
    before = chunks(tmp_path)
    with pytest.raises(InputError, match=f"another study, which differs in its {named}\\."):
        pond.run_many(**STUDY | change, checkpoint=tmp_path)
    assert chunks(tmp_path) == before


def test_a_plant_with_other_equations_is_refused(pond, tmp_path):
    class Pond(type(pond.model.block)):
        def equations(self):
            yield der(self.x) == -1.0000001 * self.k * self.x + self.u
            yield from list(super().equations())[1:]

    Simulator(pond.model, engine="casadi").run_many(1, 1, params={"k": [1]}, checkpoint=tmp_path)
    with pytest.raises(InputError, match="differs in its equations"):
        Simulator(Pond(), engine="casadi").run_many(1, 1, params={"k": [1]}, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("files", "folder", "message"),
    [
        ({"thesis.tex": ""}, ".", "holds other files"),
        ({"thesis.tex": ""}, "thesis.tex", "it is a file"),
        ({}, "no/such", "cannot keep a checkpoint"),
        ({"study.json": "[1"}, ".", "is damaged"),
        ({"study.json": '{"format": "plantwire ensemble checkpoint", "version": 2}'}, ".", "has version 2"),
    ],
)
def test_a_folder_that_is_not_this_checkpoint_is_left_alone(pond, tmp_path, files, folder, message):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        pond.run_many(**STUDY, checkpoint=tmp_path / folder)
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == files


@pytest.fixture
def stored(tmp_path):
    """A study that an earlier release left after 16 of its 24 runs."""
    folder = shutil.copytree(Path(__file__).with_name("checkpoint-1"), tmp_path / "copy")
    params = {"k": np.arange(24) / 8, "growth": [0.1] * 5 + [0.9] + [0.1] * 18, "x": 2}
    return {"stop": 2, "step": 1, "params": params, "inputs": {"u": ([0, 2], [0, 0])}, "checkpoint": folder}


@pytest.mark.filterwarnings("ignore:1 of 24 runs failed")
@pytest.mark.parametrize("is_rewritten", [False, True])
def test_a_stored_checkpoint_of_version_1_resumes(pond, stored, is_rewritten):
    class Pond(type(pond.model.block)):
        added, more = param(default=1), var()

        def equations(self):
            yield [self.more == 2 * self.added * self.k, der(self.x) == self.u - self.more * self.x / 2]
            yield from list(super().equations())[1:]

    stored["params"]["k"] *= 1 + 2e-16
    kept = chunks(stored["checkpoint"])
    for _ in range(2):
        found = (Simulator(Pond()) if is_rewritten else pond).run_many(**stored)
        assert len(kept) == 2 and kept.items() < chunks(stored["checkpoint"]).items()
        exact = 2 * np.exp(-np.outer(found.params["k"], found.time))
        assert found["x"][found.ok] == pytest.approx(exact[found.ok], abs=1e-5)
        assert list(found.failures) == [5] and "escapes" in found.failures[5] and np.isnan(found["y"][5, 2])


@pytest.mark.parametrize("factor", [lambda k: 1.001, lambda k: where(k > 1.8, 1.1, 1)])
def test_a_changed_plant_is_refused_after_an_upgrade_too(pond, stored, factor):
    class Pond(type(pond.model.block)):
        def equations(self):
            yield der(self.x) == -factor(self.k) * self.k * self.x + self.u
            yield from list(super().equations())[1:]

    before = {each.name: each.read_bytes() for each in stored["checkpoint"].iterdir()}
    with pytest.raises(InputError, match="differs in its equations"):
        Simulator(Pond()).run_many(**stored)
    assert {each.name: each.read_bytes() for each in stored["checkpoint"].iterdir()} == before

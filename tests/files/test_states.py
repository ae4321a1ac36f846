"""State files: they open in later releases, and one that is damaged or of another plant is refused."""

import hashlib
from pathlib import Path

import pytest

from plantwire.blocks import InputError
from plantwire.files import states
from tests.engine.plants_that_go_on import Sampled, Works, simulator, works

STORED = Path(__file__).with_name("works-1.state")  # of `Works` at 3.25 h, in format 1. Never write it again


def resumed(file, plant=Works, engine="casadi"):
    return simulator(plant, engine).run(stop=7, step=0.25, resume=file)


def changed(file, old, new):
    """The stored state with a change, and with a checksum that fits it."""
    first, _, body = STORED.read_bytes().replace(b"\r\n", b"\n").split(b"\n", 2)
    assert old.encode() in body
    body = body.replace(old.encode(), new.encode())
    file.write_bytes(b"%s\nsha256 %s\n%s" % (first, hashlib.sha256(body).hexdigest().encode(), body))
    return file


def test_a_stored_state_of_format_1_goes_on(engine):
    run = resumed(STORED, engine=engine)
    for path, values in works(run.time).items():
        assert run[path] == pytest.approx(values, rel=1e-5, abs=1e-6), path


def test_windows_line_ends_do_no_harm(tmp_path):
    (tmp_path / "a.state").write_bytes(STORED.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    assert states.read_state(tmp_path / "a.state").states["total"] == pytest.approx(3.25)


def test_a_file_that_is_cut_short_or_changed_anywhere_is_refused(tmp_path):
    data, file = STORED.read_bytes(), tmp_path / "a.state"
    for place in [*range(100), *range(100, len(data), 97)]:
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]):
            file.write_bytes(damaged)
            with pytest.raises(InputError, match=r"a\.state (is damaged|is not a state file|has format 0)"):
                states.read_state(file)


def test_a_later_format_and_a_huge_file_are_refused(tmp_path):
    (file := tmp_path / "a.state").write_bytes(b"plantwire state, format 2\nanything")
    with pytest.raises(InputError, match="has format 2, and this plantwire reads format 1"):
        resumed(file)
    with file.open("wb") as sparse:
        sparse.truncate(states.MOST_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 256 MiB"):
        resumed(file)


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ('"plant": "Works"', '"plant": "Mill"', "another plant.*its plant is Mill"),
        ('"fast"', '"slow"', "it lacks the states fast; it has the further states slow"),
        ('"total": "m3"', '"total": "L"', "it has total in L, not in m3"),
        ('"time_unit": "h"', '"time_unit": "d"', "its time is in d, not in h"),
        ('delay #2"', 'delay #3"', "lacks the transport delays Works: delay #2"),
        (', "sample", ', ', "alarms", ', "samples under way to alarms"),
        ('"states": {"x": ', '"states": {"x": -', "does not fit Works: x must be at least 0"),
        ('"time": 3.25', '"time": 3.0', "is damaged: its history does not end at its time"),
        ('"queue"', '"line"', "is damaged: it lacks 'queue'"),
        ('"time": 3.25', '"time": [1]', "is damaged"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_with_what_differs(tmp_path, old, new, fault):
    with pytest.raises(InputError, match=fault):
        resumed(changed(tmp_path / "a.state", old, new))


def test_the_state_of_another_plant_is_refused():
    with pytest.raises(InputError, match=r"works-1\.state is of another plant.*lacks the states y"):
        resumed(STORED, Sampled)


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    (file := tmp_path / "a.state").write_text("yesterday")
    state = resumed(STORED).state

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="No space left"):
        state.save(file)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["yesterday"]

import pickle
import random
import shutil
import tempfile
import zipfile

import pytest

from plantwire.blocks import InputError, PlantwireWarning
from plantwire.engine import simulate
from plantwire.fmus import FMU
from plantwire.fmus.importing import archives


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder that archives are unpacked in."""
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    return tmp_path / "temporary"


def with_entry(file, folder, entry, data=b"x"):
    copy = shutil.copy(file, folder / "odd.fmu")
    with zipfile.ZipFile(copy, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(entry, data)
    return copy


@pytest.mark.parametrize("entry", ["../out", "resources/../../out", "..\\out", "{}/out", "C:/out", "a/.. /out"])
def test_a_path_that_leads_out_is_refused_before_anything_is_written(meter, tmp_path, scratch, entry):
    with pytest.raises(InputError, match="leads out of its folder"):
        FMU(with_entry(meter, tmp_path, entry.format(tmp_path)))
    assert sorted(each.name for each in tmp_path.rglob("*")) == ["odd.fmu", "temporary"]


def test_a_link_leads_no_later_entry_out(meter, tmp_path, scratch):
    link = zipfile.ZipInfo("resources")
    link.external_attr = 0o120777 << 16
    file = with_entry(meter, tmp_path, link, str(tmp_path).encode())
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("resources/out", "x")
    with pytest.raises(InputError, match="cannot read"):
        FMU(file)
    assert sorted(each.name for each in tmp_path.rglob("*")) == ["odd.fmu", "temporary"]


def restated(file, entry, size):
    """Change the size that the archive's directory states for an entry."""
    with zipfile.ZipFile(file, "a") as archive:
        archive.getinfo(entry).file_size = size
        archive.writestr("more", "")
    return file


@pytest.mark.parametrize(
    ("entry", "size", "message"), [("big", 2**32 + 1, "limit is 4 GiB"), ("modelDescription.xml", 2**28 + 1, "256 MiB")]
)
def test_an_archive_past_a_stated_size_is_refused_unread(meter, tmp_path, scratch, entry, size, message):
    with pytest.raises(InputError, match=message):
        FMU(restated(with_entry(meter, tmp_path, "big"), entry, size))
    assert not list(scratch.iterdir())


def test_an_entry_that_is_larger_than_it_says_is_refused(meter, tmp_path, scratch):
    with pytest.raises(InputError, match="damaged"):
        FMU(restated(with_entry(meter, tmp_path, "big", bytes(10**7)), "big", 10))
    assert not list(scratch.iterdir())


def test_too_many_entries_are_refused(meter, tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MOST_ENTRIES", 2)
    with pytest.raises(InputError, match="has 3 entries, and the limit is 2"):
        FMU(with_entry(meter, tmp_path, "third"))


@pytest.mark.parametrize(
    ("replacements", "message"),
    [
        ({"<fmiModelDescription ": '<!DOCTYPE x [<!ENTITY a "b">]><fmiModelDescription '}, "defines XML entities"),
        ({"</ModelVariables>": ""}, "cannot be read"),
        ({'modelIdentifier="meter"': 'modelIdentifier="../meter"'}, "cannot name a library"),
        ({'start="100"': 'start="much"'}, "dose"),
        ({"<ModelExchange.*<UnitDefinitions>": "<UnitDefinitions>"}, "neither model exchange nor co-simulation"),
        ({'fmiVersion="2.0"': 'fmiVersion="1.0"'}, "FMI 1.0"),
    ],
)
def test_a_faulty_description_names_its_fault(meter, edited, replacements, message):
    with pytest.raises(InputError, match=message):
        FMU(edited(meter, replacements))


def test_what_is_no_fmu_is_named(meter, edited, tmp_path):
    (tmp_path / "text.fmu").write_text("time,x")
    with pytest.raises(InputError, match="does not open as a zip file"):
        FMU(tmp_path / "text.fmu")
    with pytest.raises(InputError, match="there is no file"):
        FMU(tmp_path / "absent.fmu")
    with pytest.raises(InputError, match=r"no modelDescription\.xml at its top"):
        FMU(edited(meter, rename=lambda name: f"meter/{name}"))


def test_random_damage_gives_an_input_error_or_a_block(meter, tmp_path, scratch):
    chance, refused = random.Random(3), 0
    with zipfile.ZipFile(meter) as source, zipfile.ZipFile(tmp_path / "sound.fmu", "w", zipfile.ZIP_DEFLATED) as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name)[: None if name.endswith(".xml") else 50])
    for _ in range(300):
        data = bytearray((tmp_path / "sound.fmu").read_bytes())
        data[-chance.randrange(1, chance.choice([200, len(data)]))] = chance.randrange(256)
        (tmp_path / "damaged.fmu").write_bytes(data)
        try:
            FMU(tmp_path / "damaged.fmu")
        except InputError:
            refused += 1
    assert refused > 100


def test_without_a_binary_for_this_platform_the_error_lists_the_others(meter, edited):
    foreign = edited(meter, rename=lambda name: "binaries/win32/meter.dll" if name.startswith("bin") else name)
    with pytest.raises(InputError, match=r"has no binary for \w+, only for win32, and no sources"):
        FMU(foreign)


def test_without_a_binary_the_sources_are_built(meter_sources, tmp_path, monkeypatch):
    monkeypatch.setenv("PLANTWIRE_CACHE", str(tmp_path))
    with pytest.warns(PlantwireWarning, match="built from its sources"):
        block = FMU(meter_sources, flow=3)
    assert simulate(block, engine="casadi")["volume"][-1] == pytest.approx(30)


@pytest.mark.filterwarnings("ignore:.*built from its sources")
def test_the_sources_of_fmi_3_are_built_too(exported, edited):
    file = edited(exported("lag", 3), rename=lambda name: None if name.startswith("binaries") else name)
    assert simulate(FMU(file, u=1), "1 h", engine="casadi")["x"][-1] == pytest.approx(0.6321206, rel=1e-5)


def test_sources_that_do_not_build_give_the_compilers_reason(meter, edited, tmp_path):
    bare = edited(meter, rename=lambda name: None if name.startswith("bin") else name)
    with pytest.warns(PlantwireWarning), pytest.raises(InputError, match=r"did not build.*needs a licence"):
        FMU(with_entry(bare, tmp_path, "sources/meter.c", b"#error needs a licence\n"))


def test_a_binary_that_does_not_load_is_named(meter, edited, tmp_path):
    with zipfile.ZipFile(meter) as archive:
        binary = next(name for name in archive.namelist() if name.startswith("bin"))
    file = with_entry(edited(meter, rename=lambda name: None if name == binary else name), tmp_path, binary)
    with pytest.raises(InputError, match=r"the binary of odd\.fmu does not load"):
        simulate(FMU(file), engine="casadi")


def test_a_pickled_block_opens_its_file_again_and_notices_a_change(meter, tmp_path):
    file = shutil.copy(meter, tmp_path / "odd.fmu")
    packed = pickle.dumps(FMU(file, flow=2))
    assert simulate(pickle.loads(packed), engine="casadi")["volume"][-1] == pytest.approx(20)
    with_entry(meter, tmp_path, "more")
    with pytest.raises(InputError, match="has changed since it was imported"):
        pickle.loads(packed)

"""The C compiler confirms each size, offset and constant that Python assumes of the runtime."""

import ctypes
import re

import pytest

from plantwire.blocks import Block, der, var
from plantwire.compose import flatten
from plantwire.engine.native import structures, toolchain
from plantwire.engine.native.codegen.source import Source
from plantwire.engine.protocol import Statistics, Status

C_MEMBERS = {"pw_job": {name: f"outcome.{name}" for name in ("status", "culprit", "t")}}
STRUCTURES = [
    each
    for each in vars(structures).values()
    if isinstance(each, type) and issubclass(each, ctypes.Structure) and each is not ctypes.Structure
]


class Decay(Block):
    x = var(start=1)

    def equations(self):
        yield der(self.x) == -self.x


def member(name, field, offset, size):
    field = C_MEMBERS.get(name, {}).get(field, field)
    return f"offsetof({name}, {field}) == {offset} && sizeof((({name} *)0)->{field}) == {size}"


def layout(structure):
    """`SensitivityJob` is `pw_sensitivity_job` in C."""
    name = "pw" + re.sub("[A-Z]", r"_\g<0>", structure.__name__).lower()
    yield f"sizeof({name}) == {ctypes.sizeof(structure)}"
    for field, _ in structure._fields_:
        yield member(name, field, getattr(structure, field).offset, getattr(structure, field).size)


@pytest.fixture
def confirm(tmp_path):
    source = Source(flatten(Decay()))

    def compile_with(variant, claims):
        checks = "".join(f'_Static_assert({claim}, "{claim}");\n' for claim in claims)
        (tmp_path / "claims.c").write_text(f"{source.text(variant)}\n#include <stddef.h>\n{checks}")
        lanes = ["-DPW_LANES=4"] if variant == "lanes" else []
        toolchain.find_compiler().run([*lanes, f"-I{toolchain.RUNTIME}", "-c", "claims.c", "-o", "claims.o"], tmp_path)

    return compile_with


def test_each_structure_has_the_size_and_the_offsets_of_its_c_declaration(confirm):
    assert structures.Job in STRUCTURES
    confirm("lanes", [claim for each in STRUCTURES if each is not structures.SensitivityJob for claim in layout(each)])
    confirm("tangents", layout(structures.SensitivityJob))


def test_outcomes_statistics_and_statuses_are_read_as_the_runtime_writes_them(confirm):
    claims = [f"sizeof(pw_outcome) == {structures.OUTCOME.itemsize}"]
    claims += [member("pw_outcome", name, at, kind.itemsize) for name, (kind, at) in structures.OUTCOME.fields.items()]
    claims += [member("pw_statistics", name, 8 * k, 8) for k, name in enumerate(Statistics._fields)]
    confirm("tangents", [*claims, *(f"PW_{each.name} == {each.value}" for each in Status if each >= 0)])


def test_two_fields_in_the_wrong_order_are_noticed(confirm):
    class Samples(ctypes.Structure):
        _fields_ = tuple(structures.Samples._fields_[k] for k in (0, 2, 1, 3))

    with pytest.raises(toolchain.CompilerError, match=r"offsetof\(pw_samples, count\)"):
        confirm("tangents", layout(Samples))

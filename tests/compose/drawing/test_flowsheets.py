import itertools
import math
import os
import random
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from plantwire import library
from plantwire.blocks import Block, Input, InputError, Output, PlantwireWarning, Port, connect, flow, potential, var
from plantwire.compose import Flowsheet, draw, flatten
from plantwire.compose.drawing.symbols import SYMBOLS
from plantwire.library import PID, PLANTS, Feed, Gain, Mixer, Pump, Reactor, Sensor, Sink, Splitter, Tank, plant

EXAMPLES = Path(__file__).parents[3] / "examples"
LINES = ("liquid", "gas", "heat", "signal", "tie")


class Pin(Port):
    v = potential()
    i = flow()


class TwoPin(Block):
    a = Pin()
    b = Pin()


def example(file, name):
    return runpy.run_path(str(EXAMPLES / file))[name]()


def overlap(one, other, margin=0):
    return all(max(one[k], other[k] + margin) <= min(one[k + 2], other[k + 2] - margin) for k in (0, 1))


def assert_tidy(found):
    for one, other in itertools.combinations(found.parts.values(), 2):
        assert not overlap(one, other)
    for line in found.lines(*LINES):
        pieces = list(itertools.pairwise(line))
        for number, ((ax, ay), (bx, by)) in enumerate(pieces):
            assert ax == bx or ay == by
            passed = [
                box
                for box in found.parts.values()
                if overlap((*min((ax, ay), (bx, by)), *max((ax, ay), (bx, by))), box, 1)
            ]
            assert len(passed) <= (number == 0) + (number == len(pieces) - 1)
    for frame, box in found.frames.items():
        for path, part in found.parts.items():
            assert overlap(part, box) == path.startswith(f"{frame}.")


@pytest.mark.parametrize("name", PLANTS)
def test_each_built_in_plant_shows_all_its_parts_and_is_tidy(sheet, name):
    found = sheet(draw(plant(name)))
    assert set(found.parts) == {path for path, part in flatten(plant(name)).graph.nodes(data="block") if part}
    assert_tidy(found)


def test_the_process_runs_left_to_right_in_a_row_under_its_instruments(sheet):
    found = sheet(draw(plant("two-stage")))
    line = ["feed", "pump1", "acidogenic", "screen", "tank", "pump2", "intake", "methanogenic", "effluent"]
    assert found.joined("liquid") == sorted(itertools.pairwise(line))
    assert sorted(line, key=found.centre) == line
    assert len({y for pipe in found.lines("liquid") for _, y in pipe}) == 1
    assert all(found.parts[name][3] < found.parts["acidogenic"][1] for name in ("cod_sampler", "vfa_controller"))
    assert {("acidogenic", "cod_sampler"), ("cod_controller", "pump1")} < set(found.joined("signal"))


def test_pipes_are_solid_and_signals_dashed(sheet):
    found = sheet(draw(plant("two-stage")))
    assert [bool(group[1].get("stroke-dasharray")) for group in found.groups("liquid")] == [False] * 8
    assert [bool(group[1].get("stroke-dasharray")) for group in found.groups("signal")] == [True] * 7


def test_a_recycle_runs_back_below_the_main_line(sheet):
    found = sheet(draw(example("settler_recycle.py", "ContactProcess")))
    assert found.centre("wasting")[0] < found.centre("pump")[0] < found.centre("settler")[0]
    assert found.centre("pump")[1] > found.parts["reactor"][3]
    assert_tidy(found)


def test_gas_and_heat_have_lines_of_their_own_that_meet_in_dots(sheet):
    gas = sheet(draw(example("parallel_digesters.py", "ParallelDigesters")))
    assert gas.joined("gas") == [("dot", "header"), ("large", "dot"), ("small", "dot")]
    heat = sheet(draw(example("heated_codigestion.py", "HeatedDigester")))
    assert {end for line in heat.joined("heat") for end in line} == {"dot", "heater", "digester", "walls"}
    assert_tidy(gas)
    assert_tidy(heat)


def test_many_lines_to_one_port_join_in_a_header(sheet):
    farm = Flowsheet()
    feeds = [farm.add(f"feed{k}", Feed()) for k in range(12)]
    farm.connect(*(each.outlet for each in feeds), farm.add("sink", Sink()).inlet)
    found = sheet(draw(farm))
    lines = found.lines("liquid")
    reached = [next(line for line in lines if found.parts["sink"][0] == line[-1][0])]
    for one in reached:  # grows by each line that ends on one that is reached
        boxes = [(*min(piece), *max(piece)) for piece in itertools.pairwise(one)]
        reached += [
            line for line in lines if line not in reached and any(overlap(line[-1] * 2, box, -6) for box in boxes)
        ]
    assert len(reached) == 13
    assert sum(math.dist(*piece) for line in lines for piece in itertools.pairwise(line)) < 3 * float(
        found.root.get("height")
    )
    assert_tidy(found)


def test_a_signal_to_many_inputs_forks_on_its_way(sheet):
    farm = Flowsheet()
    farm.connect(farm.add("gain", Gain()).y, *(farm.add(f"pump{k}", Pump()).Q for k in range(30)))
    found = sheet(draw(farm))
    assert len(found.lines("signal")) == 30
    assert len(found.groups("fork")) > 25
    assert_tidy(found)


def test_a_pipe_runs_from_the_outlet_in_whichever_order_it_was_written(sheet):
    line = Flowsheet()
    line.connect(line.add("sink", Sink()).inlet, line.add("feed", Feed()).outlet)
    assert sheet(draw(line)).joined("liquid") == [("feed", "sink")]


def test_an_equation_that_drives_an_input_is_a_signal_and_one_that_drives_none_a_tie(sheet):
    assert ("D", "feed") in sheet(draw(plant("am1"))).joined("signal")
    pair = Flowsheet()
    pair.state(pair.add("left", Tank()).level + pair.add("right", Tank()).level == 2)
    found = sheet(draw(pair))
    assert (found.joined("signal"), [set(ends) for ends in found.joined("tie")]) == ([], [{"left", "right"}])


def test_lines_pass_into_an_open_plant_and_end_at_a_folded_one(sheet, site):
    opened = sheet(draw(site))
    assert list(opened.frames) == ["stage"]
    assert {("feed", "stage.pump"), ("stage.reactor", "dot")} < set(opened.joined("liquid"))
    assert opened.joined("signal") == [("rate", "stage.pump"), ("wish", "rate")]
    assert_tidy(opened)
    folded = sheet(draw(site, depth=0))
    assert (folded.frames, folded.joined("signal")) == ({}, [("wish", "stage")])
    assert draw(site, fold=["stage"]).svg == draw(site, depth=0).svg == draw(site, fold="stage").svg


def test_a_controller_around_an_open_plant_stands_above_it(sheet):
    loop = Flowsheet()
    process, controller = loop.add("process", plant("am1")), loop.add("controller", PID())
    loop.connect(process.reactor.S1, controller.measurement)
    loop.connect(controller.y, process.D)
    found = sheet(draw(loop))
    assert found.parts["controller"][3] < found.frames["process"][1]
    assert_tidy(found)


def test_a_block_without_parts_shows_its_inputs_and_outputs(sheet):
    class Filter(Block):
        raw = Input()
        smooth = Output()
        memory = var()

    assert sheet(draw(Filter())).joined("signal") == [("", "smooth"), ("raw", "")]


def test_a_plant_that_does_not_compile_is_drawn_with_the_names_of_unknown_ports(sheet):
    class Ring(Block):
        one = TwoPin()
        two = TwoPin()

        def equations(self):
            yield [connect(self.one.b, self.two.a), connect(self.two.b, self.one.a)]

    found = sheet(draw(Ring()))
    assert found.joined("liquid") == [("one", "two"), ("two", "one")]
    assert sorted(text for text in found.texts if len(text) == 1) == ["a", "a", "b", "b"]


def test_a_long_line_goes_on_in_further_rows(sheet):
    train = Flowsheet()
    tanks = [train.add(f"tank{k}", Reactor()) for k in range(40)]
    for one, other in itertools.pairwise(tanks):
        train.connect(one.outlet, other.inlet)
    found = sheet(draw(train))
    assert float(found.root.get("width")) < 2000
    assert sorted(found.parts, key=lambda path: found.centre(path)[::-1]) == [f"tank{k}" for k in range(40)]
    assert_tidy(found)


def random_plant(dice, depth):
    sheet, outlets, inlets, flows = Flowsheet(), [], [], []
    for k in range(dice.randint(2, 7)):
        kind = dice.choice([Pump, Reactor, Mixer, Splitter, Tank, Feed, Sink, *[None] * 2 * depth])
        if kind is None:
            inner, inner_outlets, inner_inlets = random_plant(dice, depth - 1)
            sheet.add(f"p{k}", inner)
        else:
            sheet.add(f"p{k}", kind())
            inner_outlets = {Sink: [], Splitter: ["outlet", "side"]}.get(kind, ["outlet"])
            inner_inlets = {Feed: [], Mixer: ["inlets.0", "inlets.1"]}.get(kind, ["inlet"])
            flows += [f"p{k}.Q"] * (kind is Pump)
        outlets += [f"p{k}.{name}" for name in inner_outlets]
        inlets += [f"p{k}.{name}" for name in inner_inlets]
    for k, driven in enumerate(flows):
        sheet.add(f"s{k}", dice.choice([Sensor, Gain])())
        sheet.add(f"c{k}", PID())
        sheet.connect(f"{dice.choice(outlets)}.T", f"s{k}.u")
        sheet.connect(f"s{k}.y", f"c{k}.measurement")
        sheet.connect(f"c{k}.y", driven)
    dice.shuffle(outlets)
    while len(outlets) > 1 and len(inlets) > 1:
        sheet.connect(outlets.pop(), *(inlets.pop() for _ in range(min(dice.choice([1, 1, 1, 2, 3]), len(inlets)))))
    return sheet, outlets, inlets


@pytest.mark.parametrize("seed", range(15))
def test_random_nested_plants_are_tidy(sheet, seed):
    assert_tidy(sheet(draw(random_plant(random.Random(seed), seed % 3)[0])))


def test_each_icon_of_the_library_has_a_symbol():
    icons = {
        each.icon
        for name in library.__all__
        if isinstance(each := getattr(library, name), type) and issubclass(each, Block)
    }
    assert icons - {None} <= set(SYMBOLS)


def test_an_unknown_icon_gets_a_box_and_the_nearest_name():
    class Odd(Block):
        icon = "pumb"

    with pytest.warns(PlantwireWarning, match="Did you mean 'pump'"):
        draw(Odd())


def test_names_stay_text(sheet, tmp_path):
    names = ['<script>"&', "$x^$ \\N {é}", "a -> b; ]]>"]
    line = Flowsheet("</title>\x01")
    for one, other in itertools.pairwise([line.add(name, Pump()) for name in names]):
        line.connect(one.outlet, other.inlet)
    found = sheet(draw(line, file=tmp_path / "names.png"))
    assert list(found.parts) == names
    assert {*names, "</title>\ufffd"} < set(found.texts)


def test_the_text_is_the_same_in_another_process_and_nothing_is_printed():
    program = (
        "import sys; from plantwire.compose import draw; from plantwire.library import plant;"
        "sys.stdout.buffer.write(draw(plant('two-stage')).svg.encode())"
    )
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"PYTHONHASHSEED": "7", "PATH": ""},
        capture_output=True,
        check=True,
    )
    assert (done.stdout.decode(), done.stderr) == (draw(flatten(plant("two-stage")))._repr_svg_(), b"")


def test_each_format_holds_the_picture(sheet, tmp_path):
    drawing = draw(plant("am1"))
    for name in ("a.svg", "a.PNG", "a.pdf"):
        drawing.save(tmp_path / name)
    found = sheet(drawing)
    left, top, width, height = map(float, found.root.get("viewBox").split())
    x, y = found.centre("feed")
    with Image.open(tmp_path / "a.PNG") as image:
        assert image.size == pytest.approx((2 * width, 2 * height), abs=1)
        assert image.getpixel((2 * int(x - left), 2 * int(y - top)))[:3] == (0xD6, 0xE8, 0xF7)
    assert (tmp_path / "a.svg").read_text(encoding="utf-8") == drawing.svg
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fold": ["stag"]}, "Did you mean 'stage'"),
        ({"depth": -1}, "whole number"),
        ({"time": 3}, "Give its result"),
        ({"result": {}}, "result of a run"),
        ({"file": "a.gif"}, "must end in .svg, .png or .pdf"),
    ],
)
def test_bad_options_are_named(site, options, message):
    with pytest.raises(InputError, match=message):
        draw(site, **options)


def test_too_many_parts_are_refused():
    heap = Flowsheet()
    for k in range(1001):
        heap.add(f"part{k}", TwoPin())
    with pytest.raises(InputError, match="holds 1,000 parts"):
        draw(heap)


@pytest.mark.parametrize("has_pump", [False, True])
@pytest.mark.parametrize(("recycled", "leaving"), [("outlet", "underflow"), ("outlet", "side"), ("side", "outlet")])
def test_the_underflow_leaves_a_settler_at_its_tip_and_the_overflow_does_not(sheet, recycled, leaving, has_pump):
    works = Flowsheet()
    for name, part in {"feed": Feed(), "mixer": Mixer(), "settler": library.Settler(), "sink": Sink()}.items():
        works.add(name, part)
    back = works.add("pump", Pump()) if has_pump else None
    works.connect("feed.outlet", "mixer.inlets.0")
    works.connect("mixer.outlet", "settler.inlet")
    works.connect(f"settler.{leaving}", "sink.inlet")
    works.connect(f"settler.{recycled}", back.inlet if back else "mixer.inlets.1")
    if back:
        works.connect(back.outlet, "mixer.inlets.1")
    found = sheet(draw(works))
    tip = found.centre("settler")[0], found.parts["settler"][3]
    ((*_, (x, y)),) = [line for line in found.lines("liquid") if math.dist(line[0], tip) < 1]
    left, top, right, bottom = found.parts["sink"]
    assert (left - 1 <= x <= right + 1 and top - 1 <= y <= bottom + 1) == (leaving != "outlet")


@pytest.mark.parametrize("character", ["\x00", "\x1b", "\ud800", "\uffff"])
def test_a_control_character_in_the_name_of_a_plant_leaves_the_svg_well_formed(sheet, character):
    works = Flowsheet(f"a{character}b")
    works.add(f"c{character}d", Feed())
    assert sheet(draw(works)).root[0].text == "a\ufffdb"

"""Files that hold several series are read series by series, and never merged."""

import math
import random
import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from plantwire.blocks import Block, Input, der, param, var
from plantwire.blocks.errors import InputError, PlantwireWarning
from plantwire.engine import Simulator
from plantwire.files.tables import delimited, read_table
from plantwire.studies import calibrate

pytestmark = pytest.mark.filterwarnings("error::plantwire.blocks.errors.PlantwireWarning")

D = "2024-03-01"
# In hours from the first row.
EXPECTED = {"Q": {0: 5.5, 2: 7}, "T": {0.5: 35, 1: 36, 3: 38}}
SAMPLES = sorted((hours, name, value) for name, each in EXPECTED.items() for hours, value in each.items())


def long(header, row):
    moments = [(datetime(2024, 3, 13) + timedelta(hours=hours), name, value) for hours, name, value in SAMPLES]
    return header + "\n" + "".join(row.format(at=at, tag=tag, value=value) + "\n" for at, tag, value in moments)


def series_of(table):
    hours = (table.time * (table.time_unit.scale if table.time_unit else 3600) / 3600).tolist()
    return {
        name: {t: v for t, v in zip(hours, table[name].tolist(), strict=True) if not math.isnan(v)} for name in table
    }


def side_by_side(header, day=f"{D} "):
    return f"{header}\n{day}00:00,5.5,{day}00:30,35\n{day}02:00,7,{day}01:00,36\n,,{day}03:00,38\n"


EXPORTS = {
    "plain": long("tag,time,value", "{tag},{at},{value}"),
    "tag in an unknown language": long("Aika,Mittaus,Value", "{at},{tag},{value}"),
    "PI": long("Tag,Timestamp,Value,Status,Questionable", "{tag},{at:%d-%b-%y %H:%M:%S},{value},Good,False"),
    "Wonderware": long(
        "DateTime,TagName,Value,vValue,Quality,QualityDetail", "{at}.0000000,{tag},{value},{value},0,192"
    ),
    "WinCC": long(
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        '"{tag}";"{at:%d.%m.%Y %H:%M:%S}";{value};1;45364000000',
    ).replace("5.5", "5,5")
    + '"$RT_OFF$";"13.03.2024 04:00:00";0;2;45364166667\n"$RT_COUNT$";6;;;\n',
    "Ignition": long("tagpath,intvalue,floatvalue,dataintegrity,t_stamp", "{tag},,{value},192,{at:%a %b %d %X CDT %Y}"),
    "InfluxDB": long(",result,table,_time,_value,_field,_measurement", ",_result,0,{at:%FT%XZ},{value},{tag},plant"),
    "date and time apart": long("Datum;Uhrzeit;Messstelle;Wert", "{at:%d.%m.%Y;%H:%M};{tag};{value}"),
    "tag by tag": "Tag,Time [h],Value\nT,3,38\nT,1,36\nT,0.5,35\nQ,2,7\nQ,0,5.5\n",
    "a time for each": side_by_side("Timestamp,Q,Timestamp,T"),
    "as pandas numbers them": side_by_side("Timestamp,Q,Timestamp.1,T"),
    "WinCC trends": side_by_side("Q Time,Q ValueY,T Time,T ValueY"),
    "tags above the dates": side_by_side("Q,,T,"),
    "tags above the header": side_by_side("Q,,T,\nTimestamp,Value,Timestamp,Value"),
    "times of day": side_by_side("time_Q,Q,time_T,T", day=""),
    "each time in its own unit": "time [h],Q,time [min],T\n0,5.5,30,35\n2,7,60,36\n,,180,38\n",
    "values before their times": "Q,t1,T,t2\n5.5,0,35,0.5\n7,2,36,1\n,,38,3\n",
}


@pytest.mark.parametrize("form", EXPORTS)
@pytest.mark.parametrize("large", [0, delimited.LARGE], ids=["in one piece", "row by row"])
def test_each_series_of_an_export_keeps_its_own_times(read, monkeypatch, form, large):
    monkeypatch.setattr(delimited, "LARGE", large)
    assert series_of(read(EXPORTS[form])) == EXPECTED


def test_a_small_t_after_its_own_time_is_a_temperature(read):
    assert series_of(read(side_by_side("q time,q,t time,t")))["t"] == EXPECTED["T"]


def test_two_spellings_of_an_accent_are_one_tag(read):
    assert series_of(read("tag,time,value\nd\u00e9bit,0,1\nde\u0301bit,1,2\n")) == {"débit": {0: 1, 1: 2}}


@pytest.mark.usefixtures("recwarn")
def test_a_damaged_export_gives_a_table_or_an_input_error(read, seeds=range(200)):
    refusals = 0
    for seed in seeds:
        draw = random.Random(seed)
        text = draw.choice(list(EXPORTS.values()))
        for _ in range(draw.randint(1, 4)):
            at = draw.randrange(len(text))
            text = text[:at] + draw.choice([*'\n,;"0 9:#-<', "", "Bad"]) + text[at + draw.choice([0, 1, 9]) :]
        try:
            assert len(read(text).time)
        except InputError:
            refusals += 1
    assert 0 < refusals < len(seeds)


def test_a_frame_in_long_format_is_read():
    frame = pd.DataFrame(SAMPLES, columns=["time [h]", "variable", "value"])
    assert series_of(read_table(frame)) == EXPECTED


def test_options_name_tags_as_they_name_columns(read):
    table = read(EXPORTS["plain"], columns={"Q": "feed.Q", "T": None}, units={"feed.Q": "L/s"})
    assert (series_of(table), table.unit("feed.Q").text) == ({"feed.Q": EXPECTED["Q"]}, "L/s")
    with pytest.raises(InputError, match=r"no column 'QQ'.*Did you mean 'Q'"):
        read(EXPORTS["plain"], columns={"QQ": "x"})


def test_the_values_of_one_tag_answer_to_their_heading(read):
    assert read(EXPORTS["plain"], select={"tag": "Q"})["value"].tolist() == [5.5, 7]
    table = read("tag,time,value [L/s]\nQ,0,5\nQ,1,6\n")
    assert (list(table), table["value"].tolist(), table.unit("value").text) == (["Q"], [5, 6], "L/s")


def test_one_tag_tells_the_spelling_of_another(read):
    table = read("tag;date;value\nA;01/02/2024;1,234\nB;13/02/2024;0,5\n")
    assert series_of(table) == {"A": {0: 1.234}, "B": {12 * 24: 0.5}}


def test_each_tag_passes_through_the_repeated_hour(read):
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    rows = [
        f"{tag},2024-10-27 {each},{k}\n"
        for tag, first in (("A", 0), ("B", 1))
        for k, each in enumerate(clocks)
        if k >= first
    ]
    found = series_of(read("tag,time,value\n" + "".join(rows), timezone="Europe/Berlin"))
    assert found == {"A": {k / 2: k for k in range(6)}, "B": {k / 2: k for k in range(1, 6)}}


def test_a_gap_in_a_series_is_told_from_the_times_of_the_others(read):
    content = "tag,time,value\nA,0,1\nB,1,7\nA,2,NULL\nA,4,9\nB,3,8\n"
    with pytest.raises(InputError, match="row 4, column 'A': there is no value"):
        read(content).complete("A")
    assert read(content).complete("B").tolist() == [7, 7, 7.5, 8, 8]
    assert_array_equal(read(content, gaps="interpolate")["A"], [1, np.nan, 5, np.nan, 9])


@pytest.mark.parametrize(
    "content",
    [
        "time,Digester,Q\n0,D1,5\n0,D2,50\n1,D1,6\n1,D2,60\n",
        "time,Digester,Q\n0,D1,5\n0.5,D2,50\n1,D1,6\n1.5,D2,60\n",
        "time,Unit,Q\n0,D1,5\n0,D2,50\n1,D1,6\n1,D2,60\n",
        "time,Missä,Q\n0,D1,5\n0,D2,50\n1,D1,6\n1,D2,60\n",
        "time,Missä,Q\n0,D1,5\n1,D1,6\n0.5,D2,50\n1.5,D2,60\n",
    ],
)
def test_series_that_a_text_column_tells_apart_are_refused_with_the_options_that_read_them(read, content):
    name = content.split(",")[1]
    with pytest.raises(InputError, match=f"select={{'{name}': 'D1'}}.*tags='{name}'"):
        read(content)
    assert read(content, select={name: "D2"})["Q"].tolist() == [50, 60]
    assert {key: list(each.values()) for key, each in series_of(read(content, tags=name)).items()} == {
        "D1.Q": [5, 6],
        "D2.Q": [50, 60],
    }


def test_the_values_of_several_tags_cannot_take_one_name(read):
    with pytest.raises(InputError, match="select="):
        read(EXPORTS["plain"], columns={"value": "Q"})


@pytest.mark.parametrize(
    "content", ["time,x,Q\n0,a,1\n1,b,20\n2,a,3\n3,b,40\n", "time,reactor,Q\n0,1,1\n0,2,20\n1,1,3\n1,2,40\n"]
)
def test_labels_that_may_tell_series_apart_give_a_warning(read, content):
    with pytest.warns(PlantwireWarning, match="may tell series apart.*select="):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        "time,phase,Q\n0,fill,1\n1,fill,1\n1,react,0\n2,react,0\n2,fill,1\n3,fill,1\n3,react,0\n",
        "time,phase,Q\n0,start,1\n1,start,1\n2,steady,2\n3,steady,2\n",
        "time,pump,Q\n0,ON,1\n1,OFF,0\n2,ON,1\n3,OFF,0\n",
        "time,Operator,Q\n0,day crew,1\n1,night crew,0\n2,day crew,1\n3,night crew,0\n",
        "time,replicate,Q\n0,a,1\n0,b,2\n1,a,3\n1,b,4\n",
        "time,Q,retention time,T1,T2\n0,1,20,35,36\n1,2,21,36,37\n",
    ],
)
def test_a_file_of_one_series_gets_no_warning(read, content):
    assert not np.isnan(read(content)["Q"]).any()


def test_a_second_column_of_dates_with_another_heading_is_reported(read):
    content = side_by_side("Sampled,Q,Analysed,T").removesuffix(f",,{D} 03:00,38\n")
    with pytest.warns(PlantwireWarning, match="'T' is taken at the times of 'Sampled'.*columns="):
        read(content)
    assert series_of(read(content, columns={"Analysed": "Sampled"}))["T"] == {0.5: 35, 1: 36}


class Tank(Block):
    time_unit = "h"
    Q, T = Input("m3/h", default=0), Input("degC", default=0)
    share = param(default=1)
    V = var("m3", start=0)

    def equations(self):
        yield der(self.V) == self.share * self.Q


@pytest.mark.parametrize(("hold", "volume"), [(False, 2 * 4 + 2 * 1), (True, 2 * 2 + 2 * 1)])
def test_each_series_drives_its_input_through_its_own_values(read, hold, volume):
    table = read("tag,time [h],value\nQ,0,2\nT,0,30\nT,1,31\nQ,2,6\nQ,2,1\nT,3,33\nQ,4,1\nT,4,34\n")
    result = Simulator(Tank(), engine="casadi").run(inputs=table, hold=hold, stop=4, step=0.5)
    assert result["V"][-1] == pytest.approx(volume, rel=1e-5)
    assert result["T"][3] == pytest.approx(31 if hold else 31.5)


def test_a_long_file_holds_both_the_inputs_and_the_measurements_of_a_fit(read):
    # With Q = 2 t and a share of 0.3, V = 0.3 t^2.
    rows = [f"V,{t},{0.3 * t**2}\n" for t in (0.5, 1.5, 3.5)]
    table = read("tag,time [h],value\nQ,0,0\nQ,4,8\n" + "".join(rows))
    assert calibrate(Tank(), table, wrt=["share"]).estimates["share"] == pytest.approx(0.3, rel=1e-4)


def test_measurements_after_a_change_of_the_clocks_keep_their_distance_from_the_inputs(read):
    inputs = read("Date,Q\n2024-03-31 00:00,1\n2024-03-31 12:00,1\n", timezone="Europe/Berlin")
    data = read("Date,V\n2024-03-31 05:00,2\n2024-03-31 07:00,3\n", timezone="Europe/Berlin")
    assert calibrate(Tank(), data, inputs=inputs, wrt=["share"]).estimates["share"] == pytest.approx(0.5, rel=1e-4)


def test_random_series_in_random_order_come_back_apart(read):
    for seed in range(40):
        draw = random.Random(seed)
        truth = {
            f"FT-{k}": {t / 4: draw.randint(-99, 99) / 4 for t in sorted(draw.sample(range(40), draw.randint(1, 9)))}
            for k in range(draw.randint(1, 5))
        }
        rows = [(name, t, value) for name, each in truth.items() for t, value in each.items()]
        rows.sort(key=lambda row: row[seed % 2])
        order = draw.sample(range(3), 3)
        lines = [("TagName", "time [h]", "Value"), *rows[:: draw.choice([1, -1])]]
        assert series_of(read("".join(",".join(str(row[k]) for k in order) + "\n" for row in lines))) == truth, seed


def test_many_tags_at_distinct_times_take_memory_for_their_values_only():
    count, tags = 30_000, 300
    frame = pd.DataFrame({"tag": [f"FT{k % tags}" for k in range(count)], "time": range(count), "value": 1.0})
    tracemalloc.start()
    table = read_table(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.nansum(table["FT7"]) == count / tags
    assert peak < 8 * count * tags / 4

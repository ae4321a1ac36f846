"""Real plant records open, with the numbers that pandas finds in them."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from plantwire.blocks.errors import PlantwireWarning
from plantwire.files.tables import read_table

pytestmark = pytest.mark.filterwarnings("error::plantwire.blocks.errors.PlantwireWarning")


@pytest.mark.parametrize(
    "name",
    ["bsm2_digester_influent_15min.csv.gz", "farm_plant_daily.csv", "glycerol_doses.csv", "lab_chemostat_daily.csv"],
)
def test_real_records_read_as_pandas_reads_them(data, name):
    table, expected = read_table(data / name), pd.read_csv(data / name)
    assert list(table) == list(expected)[1:]
    # The parser of pandas may be off in the last digits.
    assert_allclose(table.to_frame().reset_index(), expected, rtol=1e-12)


def test_a_real_record_with_year_month_and_day_opens_as_it_is(data):
    table, expected = (read(data / "measured_muscatine_daily.csv") for read in (read_table, pd.read_csv))
    days = pd.to_datetime(expected[["Year", "Month", "Day"]])
    assert (table.start, table.time.tolist()) == (days[0], (days - days[0]).dt.total_seconds().tolist())
    assert_allclose(table.to_frame(), expected.iloc[:, 3:], rtol=1e-12)


def test_a_real_record_with_no_header_opens_with_names(data):
    table = read_table(data / "bsm2_sludge_asm1_15min.csv.gz", names=["time", *[None] * 14, "Q", "T", *[None] * 5])
    assert (len(table.time), table["Q"][0], table["T"][0]) == (4801, 187.209337, 14.8581)


def test_a_real_record_of_three_reactors_opens_whole_or_by_reactor(data):
    with pytest.warns(PlantwireWarning, match="select="):
        assert len(read_table(data / "glycerol_gas_counter.csv").time) == 9741
    expected = pd.read_csv(data / "glycerol_gas_counter.csv").query("reactor == 2")
    assert_allclose(
        read_table(data / "glycerol_gas_counter.csv", select={"reactor": 2})["volume"], expected.volume, 1e-12
    )

"""Quantities as people type them. The expected values follow from the definitions of the units."""

from datetime import timedelta

import pytest

from plantwire.blocks.errors import InputError
from plantwire.blocks.units import magnitude, parse_unit


@pytest.mark.parametrize(
    ("typed", "unit", "expected"),
    [
        ("6h", "d", 0.25),
        ("15 min", "h", 0.25),
        ("1/3 d", "h", 8),
        ("2 Days", "h", 48),
        ("48 m³/d", "m3/h", 2),
        ("48 M3/D", "m3/h", 2),
        ("48 m3 per day", "m3/h", 2),
        ("48 m3d-1", "m3/h", 2),
        ("2 ㎥/hr", "m3/d", 48),
        ("0,5 m3", "L", 500),
        ("1\xa0200 L", "m3", 1.2),
        ("1,200.5 L", "L", 1200.5),
        ("1.200,5 L", "L", 1200.5),
        ("1.200 L", "L", 1.2),
        ("1,200,000", "1", 1.2e6),
        ("−2e−3 m", "mm", -2),
        ("250 mg/l", "kg/m3", 0.25),
        ("250 MG/L", "kg COD/m3", 0.25),
        ("250 mg/L as N", "g N/m3", 250),
        ("250 mg NH4-N/L", "g/m3", 250),
        ("250 µg/L", "mg/m3", 250),
        ("3 gCOD/L", "kg COD/m3", 3),
        ("3 kg COD/m³·d", "g/(L d)", 3),
        ("3 kg/m3.d", "g/L/d", 3),
        ("3 g L⁻¹ d⁻¹", "kg/(m3 d)", 3),
        ("350 L CH4/kg VS", "m3/kg", 0.35),
        ("4.2 kJ/kg K", "J/(kg K)", 4200),
        ("5 W/m²°C", "W/(m2 K)", 5),
        ("20 mM", "kmol/m3", 0.02),
        ("20 meq/L", "mol/m3", 20),
        ("24 /d", "1/h", 1),
        ("24 d-1", "1/h", 1),
        ("24 per day", "1/h", 1),
        ("35 °C", "K", 308.15),
        ("35ºC", "K", 308.15),
        ("35 ℃", "K", 308.15),
        ("35 deg C", "K", 308.15),
        ("35 degrees Celsius", "K", 308.15),
        ("95 °F", "degC", 35),
        ("6 °C/min", "K/s", 0.1),
        ("5 %", "1", 0.05),
        ("7 pH", "1", 7),
        ("2 KWH", "MJ", 7.2),
        ("2 t/d", "Kg/d", 2000),
        ("2 bara", "kPa", 200),
        ("1 MGD", "m3/d", 3785.411784),
        ("1 gpm", "L/min", 3.785411784),
        ("60 rpm", "rad/s", 6.283185307179586),
        ("5 Nm³/h", "Nm3/d", 120),
        ("5 NM3/H", "NL/h", 5000),
        ("2 Nm^3 d-1", "Nl/d", 2000),
        ("2 m3N/d", "Nm3d-1", 2),
        ("350 Nml CH4/g VS", "Nm3/t", 350),
        ("350 NmL/g", "Nm3 CH4/kg VS", 0.35),
        ("36 MJ/Nm3", "kWh Nm3^-1", 10),
        ("24 Nm3/m3 d", "NL/(L h)", 1),
        ("3 Nm", "J", 3),
        ("3 g sCOD/L", "kg COD/m3", 3),
        ("3000 mg O2/L", "kg COD/m3", 3),
        ("3 g VS/L", "kg/m3", 3),
        ("0.1 g N/g", "kg N/kg COD", 0.1),
        ("5 mmol NH4/L", "mol N/m3", 5),
        ("1400.7 mg N/L", "kmol N/m3", 0.1),
        ("1400.7 mg/L as N", "kmol N/m3", 0.1),
        ("1400.7 MG NH4-N/L", "mol N/L", 0.1),
        ("1803.9 mg NH4/L", "kmol N/m3", 0.1),
        ("2 mmol C/L", "g TOC/m3", 24.022),
        ("30.974 g PO4-P/(m3 h)", "mol P/(m3 d)", 24),
        ("1 kmol S", "kg S", 32.06),
        ("0.14007 g N/g COD", "kmol N/kg COD", 0.01),
        ("1 g COD g N-1", "g COD/mol N", 14.007),
        ("1 mol C/mol N", "g C/g N", 12.011 / 14.007),
    ],
)
def test_a_typed_quantity_converts(typed, unit, expected):
    assert magnitude(typed, parse_unit(unit)) == pytest.approx(expected, rel=1e-13)


def test_a_normal_volume_is_an_amount_of_ideal_gas_at_0_degc_and_one_atmosphere():
    assert magnitude("1 kmol", parse_unit("Nm3")) == pytest.approx(22.41396954, rel=1e-9)  # CODATA 2018


def test_whole_ratios_convert_to_the_last_bit():
    assert magnitude("8 h", parse_unit("d")) == magnitude(timedelta(hours=8), parse_unit("d")) == 1 / 3
    assert magnitude("0.1 g/L", parse_unit("kg/m3")) == 0.1


def test_the_word_time_is_the_model_s_unit():
    assert parse_unit("m3/time", parse_unit("d")) == parse_unit("m3/d")


@pytest.mark.parametrize(
    ("typed", "unit", "message"),
    [
        ("1,234 m3", "m3", "decimals or thousands"),
        ("5 6", "1", "not a number"),
        ("1.2.3", "1", "not a number"),
        ("", "1", "not a number"),
        ("1 h 30 min", "h", "not a unit"),
        ("3 buckets", "m3", "not a unit"),
        ("1 m**9**9**9", "m", "not a unit"),
        ("15 m", "min", "cannot be converted"),
        ("35 C", "K", "degC"),
        ("2 barg", "bar", "gauge"),
        ("5 Nm³/h", "m3/h", "normal volume"),
        ("5 L/d", "Nml/d", "0 degC and 1.01325 bar"),
        ("5 Sm3/h", "Nm3/h", "standard volume"),
        ("5 nm3/h", "m3/h", "Write Nm3"),
        ("50 g VS/L", "kg COD/m3", "VS and COD count different things"),
        ("50 G VS/L", "kg COD/m3", "VS and COD"),
        ("3 g N/L", "kg COD/m3", "N and COD"),
        ("3 mg/L as N", "kg COD/m3", "N and COD"),
        ("3 mg/L BOD5", "kg COD/m3", "BOD and COD"),
        ("3 g TS/L", "kg VS/m3", "TS and VS"),
        ("3 mg NH4/L", "mg N/L", "NH4 and N"),
        ("3 mmol C/L", "kmol N/m3", "C and N"),
        ("3 mg P/L", "kmol N/m3", "P and N"),
        ("0.4 g VSS/g COD", "kg COD/kg COD", "VS and COD"),
        ("350 NL CH4/kg VS", "Nm3 CH4/t COD", "VS and COD"),
        ("5 m3 biogas/d", "m3 CH4/d", "biogas and CH4"),
        ("1400 mg/L", "kmol N/m3", "both name the element"),
        ("2 tons/d", "kg/d", "metric or a US ton"),
        ("5 Mg/L", "kg/m3", "Write mg/L"),
        ("60 rpm", "1/min", "turns or radians"),
        ("3 dB", "1", "logarithmic"),
    ],
)
def test_a_doubtful_quantity_is_refused(typed, unit, message):
    with pytest.raises(InputError, match=message):
        magnitude(typed, parse_unit(unit))


@pytest.mark.parametrize(
    "clean",
    [
        *(
            "g COD/L",
            "gCOD/L",
            "kg COD/m3",
            "kg COD/(m3 d)",
            "kg VS/m3.d",
            "mg N/L",
            "mg NH4-N/L",
            "mg CaCO3/L",
            "g/L/d",
        ),
        *(
            "mg/L as CaCO3",
            "mg/(L h)",
            "mg/kg",
            "ug/L",
            "kmol C/m3",
            "mmol/(L d)",
            "meq/L",
            "g/g",
            "m3/d",
            "L/min",
            "t/d",
        ),
        *("d-1", "1/h", "kW", "kWh", "kJ/(kg K)", "W/(m2 K)", "Pa", "hPa", "mbar", "atm", "ppm", "degC", "cm", "pH"),
    ],
)
def test_a_unit_in_capitals_is_the_clean_one(clean):
    assert parse_unit(clean.upper()) == parse_unit(clean)


@pytest.mark.parametrize("text", ["ML/D", "ML/MIN", "ML CH4/G VS"])
def test_capitals_that_hide_milli_or_mega_are_refused(text):
    with pytest.raises(InputError, match="millilitres or megalitres"):
        parse_unit(text)
    assert parse_unit("ML/d") == parse_unit("Ml/d") != parse_unit("mL/d")

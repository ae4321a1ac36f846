"""AM1 and AM2, and the media of a digester in two stages.

Bernard, Hadj-Sadok, Dochain, Genovesi and Steyer, "Dynamical model development and parameter identification for an
anaerobic wastewater treatment process", 2001. Ortega-Muñan, Flores-Estrella and Alcaraz-Gonzalez, "Port-Hamiltonian
Based Control for a Two-Stage Anaerobic Digestion Process".
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from plantwire.blocks import Equations, Expr, Param, Species, log, option, param, quantity, sqrt, var
from plantwire.library.media.growth import GrowthLaw, Haldane, Monod
from plantwire.library.media.medium import MESOPHILIC, Conserved, Kinetics, Medium, Process

_X1 = Species("X1", "g/L", 0.5, "acidogens")
_X2 = Species("X2", "g/L", 0.5, "methanogens")
_S1 = Species("S1", "g COD/L", 2, "organic substrate")
_S2 = Species("S2", "mmol/L", 10, "volatile fatty acids")


class Acidogenesis(Kinetics):
    """Acidogens grow on organic substrate and turn it into volatile fatty acids."""

    temperature_range = MESOPHILIC
    growth1: GrowthLaw = option(default=Monod(mu_max=1.2, K_S=7.1, unit="g COD/L"), doc="of the acidogens")
    k1: Param = param("g COD/g", default=42.14, gt=0, doc="substrate used for each gram of acidogens")
    k2: Param = param("mmol/g", default=116.5, ge=0, doc="acids made for each gram of acidogens")
    mu1 = var("1/d", doc="growth rate of the acidogens")

    def processes(self) -> Iterator[Process]:
        yield Process("acidogenesis", self.mu1 * self.c["X1"], {"X1": 1, "S1": -self.k1, "S2": self.k2})

    def equations(self) -> Equations:
        yield from super().equations()
        yield self.mu1 == self.growth1.rate(self.c["S1"], self.c["X1"])


class AM1Kinetics(Acidogenesis):
    """Acidogenesis, and methanogens that grow on the acids."""

    growth2: GrowthLaw = option(
        default=Haldane(mu_max=0.74, K_S=9.28, K_I=256, unit="mmol/L"), doc="of the methanogens"
    )
    k3: Param = param("mmol/g", default=268, gt=0, doc="acids used for each gram of methanogens")
    k6: Param = param("mmol/g", default=453, ge=0, doc="methane made for each gram of methanogens")
    mu2 = var("1/d", doc="growth rate of the methanogens")
    q_M = var("mmol/(L d)", nominal=50, doc="methane flow")

    def processes(self) -> Iterator[Process]:
        yield from super().processes()
        yield Process("methanogenesis", self.mu2 * self.c["X2"], {"X2": 1, "S2": -self.k3})

    def equations(self) -> Equations:
        yield from super().equations()
        yield self.mu2 == self.growth2.rate(self.c["S2"], self.c["X2"])
        yield self.q_M == self.k6 * self.rho["methanogenesis"]


class AM2Kinetics(AM1Kinetics):
    """AM1 with alkalinity and inorganic carbon. The pH exists only while 0 < Z - S2 < C."""

    k4: Param = param("mmol/g", default=50.6, ge=0, doc="CO2 made for each gram of acidogens")
    k5: Param = param("mmol/g", default=343.6, ge=0, doc="CO2 made for each gram of methanogens")
    kLa: Param = param("1/d", default=19.8, gt=0, doc="gas transfer coefficient")
    K_H: Param = param("mmol/(L atm)", default=16, gt=0, doc="Henry's constant of CO2")
    P_T: Param = param("atm", default=1, gt=0, doc="total pressure")
    K_b: Param = param("mol/L", default=6.5e-7, gt=0, doc="dissociation constant of CO2")
    B = var("mmol/L", nominal=50, doc="bicarbonate")
    CO2 = var("mmol/L", nominal=10, doc="dissolved CO2")
    P_C = var("atm", doc="partial pressure of CO2")
    q_C = var("mmol/(L d)", nominal=50, doc="CO2 flow")
    pH = var("1", may_be_undefined=True, doc="it exists only while 0 < Z - S2 < C")

    def processes(self) -> Iterator[Process]:
        for process, carbon in zip(super().processes(), (self.k4, self.k5), strict=True):
            yield replace(process, coefficients={**process.coefficients, "C": carbon})

    def degassing(self) -> Mapping[str, Expr]:
        return {"C": self.q_C}

    def equations(self) -> Equations:
        yield from super().equations()
        saturation, stripping = self.K_H * self.P_T, self.q_M / self.kLa
        phi = self.CO2 + saturation + stripping
        yield self.B == self.c["Z"] - self.c["S2"]
        yield self.CO2 == self.c["C"] - self.B
        yield self.P_C == (phi - sqrt(phi * phi - 4 * saturation * self.CO2)) / (2 * self.K_H)
        yield self.q_C == self.kLa * (self.CO2 - self.K_H * self.P_C)
        yield self.pH == -log(self.K_b / quantity("1 mol/L") * self.CO2 / self.B) / math.log(10)


# These models do not track where all COD goes. What they conserve is each substrate together with what was spent on,
# or came from, the biomass that is there.
_COD = Conserved("COD", "kg COD", lambda k: {"S1": 1, "X1": k.k1})
_ACIDS = Conserved("acids", "mol", lambda k: {"S2": 1, "X1": -k.k2, "X2": k.k3})

AM1 = Medium(
    "AM1",
    (_X1, _X2, _S1, _S2),
    kinetics=AM1Kinetics,
    particulate=("X1", "X2"),
    alpha=0.5,
    conserved=(_COD, _ACIDS),
    start={"X1": 0.1, "X2": 0.1, "S1": 15, "S2": 15},
    temperature=308.15,
)
"""Anaerobic digestion in two steps, with four species."""

AM2 = replace(
    AM1,
    name="AM2",
    species=(*AM1, Species("Z", "mmol/L", 50, "alkalinity"), Species("C", "mmol/L", 50, "inorganic carbon")),
    kinetics=AM2Kinetics,
    conserved=(
        *AM1.conserved,
        Conserved("alkalinity", "mol", {"Z": 1}),
        Conserved("carbon", "mol C", lambda k: {"C": 1, "X1": -k.k4, "X2": -k.k5}),
    ),
    start={"X1": 0.5, "X2": 1, "S1": 1, "S2": 5, "Z": 50, "C": 40},
)
"""AM1 with alkalinity, inorganic carbon, gas flows and pH."""

ACIDOGENIC = Medium(
    "acidogenic stage",
    (_X1, _S1, _S2),
    kinetics=Acidogenesis,
    settings={"growth1": Monod(mu_max=0.27, K_S=24, unit="g COD/L"), "k2": 3.5 * 42.14},
    particulate=("X1",),
    alpha=0.16,
    conserved=(_COD, Conserved("acids", "mol", lambda k: {"S2": 1, "X1": -k.k2})),
    start={"X1": 3, "S1": 5, "S2": 125},
    temperature=308.15,
)
"""The first stage of the two-stage digester."""

CLARIFIED = Medium(
    "clarified liquor",
    (_S1, _S2),
    conserved=(Conserved("COD", "kg COD", {"S1": 1}), Conserved("acids", "mol", {"S2": 1})),
    start={"S1": 5, "S2": 125},
    temperature=308.15,
)
"""Substrate and acids without biomass, as between the two stages."""

METHANOGENIC = replace(
    AM1,
    name="methanogenic stage",
    settings={
        "growth1": Monod(mu_max=0.5, K_S=3.5, unit="g COD/L"),
        "growth2": Haldane(mu_max=0.29, K_S=16, K_I=27**2, unit="mmol/L"),
        "k1": 116.5 / 0.9,
    },
    alpha=0.38,
    start={"X1": 0.03, "X2": 0.85, "S1": 2.5, "S2": 41},
)
"""The second stage of the two-stage digester: AM1 with its own populations."""

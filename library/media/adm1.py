"""Anaerobic Digestion Model No. 1 (Batstone et al., 2002) in its BSM2 form, with the pH its one algebraic unknown."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from plantwire.blocks import Equations, Expr, Input, exp, param, quantity, require, var
from plantwire.library.media.adm1_values import PARAMETERS, SPECIES, START
from plantwire.library.media.medium import MESOPHILIC, Conserved, Kinetics, Medium, Process, Volatile, total

_DEGRADERS = ("su", "aa", "fa", "c4", "pro", "ac", "h2")
_ACIDS = {"va": 208, "bu": 160, "pro": 112, "ac": 64}  # kg COD for each kmol
_GASES = (
    Volatile("h2", "S_h2", "16 kg COD/kmol", start=1.1032e-5, nominal=1e-5),
    Volatile("ch4", "S_ch4", "64 kg COD/kmol", start=1.6535, nominal=2),
    Volatile("co2", "S_IC", start=0.0135, nominal=0.01),
)


def _carbon(k: Any) -> dict[str, Any]:
    named = ("S_su", "S_aa", "S_fa", "S_va", "S_bu", "S_pro", "S_ac", "S_ch4", "X_xc", "X_ch", "X_pr", "X_li")
    contents = {name: getattr(k, f"C_{name[2:]}") for name in named} | {"S_I": k.C_sI, "X_I": k.C_xI}
    return contents | {f"X_{group}": k.C_bac for group in _DEGRADERS} | {"S_IC": 1}


def _nitrogen(k: Any) -> dict[str, Any]:
    contents = {"S_aa": k.N_aa, "X_pr": k.N_aa, "S_I": k.N_I, "X_I": k.N_I, "X_xc": k.N_xc}
    return contents | {f"X_{group}": k.N_bac for group in _DEGRADERS} | {"S_IN": 1}


def _ten_to(exponent: Expr) -> Expr:
    return exp(math.log(10) * exponent)


class ADM1Kinetics(Kinetics):
    """The 19 processes, the acid-base equilibria and the transfer of three gases."""

    temperature_range = MESOPHILIC
    p_gas = Input("bar", over=[gas.name for gas in _GASES], doc="partial pressure above the liquid")
    # The pH is the unknown, since the charge balance is monotonic and smooth in it, whereas S_H spans eight decades.
    pH = var("1", guess=7, ge=-2, le=16)
    S_H = var("kmol/m3", nominal=1e-7, doc="hydrogen ions")
    S_hco3 = var("kmol C/m3", nominal=0.1, doc="bicarbonate")
    S_co2 = var("kmol C/m3", nominal=0.01, doc="dissolved CO2")
    S_nh3 = var("kmol N/m3", nominal=0.002, doc="free ammonia")
    S_nh4 = var("kmol N/m3", nominal=0.1, doc="ammonium")
    I_pH_aa = var("1", doc="what the pH leaves of the acidogens' and acetogens' rates")
    I_pH_ac = var("1", doc="what the pH leaves of the acetate uptake")
    I_pH_h2 = var("1", doc="what the pH leaves of the hydrogen uptake")
    I_IN = var("1", doc="what a lack of nitrogen leaves of all uptakes")
    I_nh3 = var("1", doc="what free ammonia leaves of the acetate uptake")
    rhoT_h2 = var("kg COD/(m3 d)", doc="transfer of hydrogen to the gas")
    rhoT_ch4 = var("kg COD/(m3 d)", doc="transfer of methane to the gas")
    rhoT_co2 = var("kmol C/(m3 d)", doc="transfer of CO2 to the gas")

    def build(self) -> None:
        for (doc, unit), values in PARAMETERS.items():
            for name, value in values.items():
                high = 1 if name.startswith(("f_", "Y_")) else None
                setattr(self, name, param(unit, default=value, ge=None if name[:2] == "dH" else 0, le=high, doc=doc))
        for acid in _ACIDS:
            setattr(self, f"S_{acid}_ion", var("kg COD/m3", nominal=0.01, doc="the dissociated part of the acid"))
        super().build()

    def processes(self) -> Iterator[Process]:
        for name, rate, row in [*self._breakdown(), *self._uptake()]:
            closing = {
                element: -total(contents[each] * nu for each, nu in row.items() if each in contents)
                for element, contents in (("S_IC", _carbon(self)), ("S_IN", _nitrogen(self)))
                if contents.keys() & row.keys()
            }
            yield Process(name, rate, row | closing)

    def _breakdown(self) -> Iterator[tuple[str, Expr, dict[str, Any]]]:
        k, c = self, self.c
        parts = {"S_I": k.f_sI_xc, "X_ch": k.f_ch_xc, "X_pr": k.f_pr_xc, "X_li": k.f_li_xc, "X_I": k.f_xI_xc}
        yield "disintegration", k.k_dis * c["X_xc"], {"X_xc": -1, **parts}
        yield "hydrolysis_ch", k.k_hyd_ch * c["X_ch"], {"X_ch": -1, "S_su": 1}
        yield "hydrolysis_pr", k.k_hyd_pr * c["X_pr"], {"X_pr": -1, "S_aa": 1}
        yield "hydrolysis_li", k.k_hyd_li * c["X_li"], {"X_li": -1, "S_su": 1 - k.f_fa_li, "S_fa": k.f_fa_li}
        for group in _DEGRADERS:
            yield f"decay_{group}", getattr(k, f"k_dec_X{group}") * c[f"X_{group}"], {f"X_{group}": -1, "X_xc": 1}

    def _uptake(self) -> Iterator[tuple[str, Expr, dict[str, Any]]]:
        k, c = self, self.c
        fa, c4, pro = (k.I_pH_aa * (K / (K + c["S_h2"])) for K in (k.K_I_h2_fa, k.K_I_h2_c4, k.K_I_h2_pro))
        shared = c4 / (c["S_va"] + c["S_bu"] + k.eps_c4)
        table: list[tuple[str, str, Expr, dict[str, Any]]] = [
            ("su", "su", k.I_pH_aa, {"bu": k.f_bu_su, "pro": k.f_pro_su, "ac": k.f_ac_su, "h2": k.f_h2_su}),
            ("aa", "aa", k.I_pH_aa, {each: getattr(k, f"f_{each}_aa") for each in ("va", "bu", "pro", "ac", "h2")}),
            ("fa", "fa", fa, {"ac": 0.7, "h2": 0.3}),
            ("va", "c4", shared * c["S_va"], {"pro": 0.54, "ac": 0.31, "h2": 0.15}),
            ("bu", "c4", shared * c["S_bu"], {"ac": 0.8, "h2": 0.2}),
            ("pro", "pro", pro, {"ac": 0.57, "h2": 0.43}),
            ("ac", "ac", k.I_pH_ac * k.I_nh3, {"ch4": 1}),
            ("h2", "h2", k.I_pH_h2, {"ch4": 1}),
        ]
        for food, group, inhibition, fractions in table:
            k_m, K_S, Y = (getattr(k, f"{name}_{group}") for name in ("k_m", "K_S", "Y"))
            rate = k_m * (c[f"S_{food}"] / (K_S + c[f"S_{food}"])) * c[f"X_{group}"] * k.I_IN * inhibition
            products = {f"S_{name}": (1 - Y) * fraction for name, fraction in fractions.items()}
            yield f"uptake_{food}", rate, {f"S_{food}": -1, f"X_{group}": Y, **products}

    def degassing(self) -> Mapping[str, Expr]:
        return {gas.dissolved: getattr(self, f"rhoT_{gas.name}") for gas in _GASES}

    def without_headspace(self) -> Equations:
        fault = (
            f"{self.medium.name} needs a headspace, or its CO2 is stripped as by a vacuum and the pH comes out too high"
        )
        remedy = "Use a Digester. Give reacting=False where nothing reacts, or kLa=0 where no gas can leave"
        yield require(self.kLa <= 0, f"{fault}. {remedy}")

    def equations(self) -> Equations:
        yield from super().equations()
        if self.temperature:
            remedy = "Their enthalpies are taken as constant"
            yield from self._valid_between("0 degC", "60 degC", "the equilibrium constants", remedy)
        yield from self._equilibria()
        k, c = self, self.c
        for group in ("aa", "ac", "h2"):
            upper, lower = getattr(k, f"pH_UL_{group}"), getattr(k, f"pH_LL_{group}")
            excess = exp(3 * math.log(10) / (upper - lower) * ((upper + lower) / 2 - k.pH))
            yield getattr(k, f"I_pH_{group}") == 1 / (1 + excess)
            yield require(lower < upper, f"pH_LL_{group} must be below pH_UL_{group}")
        yield k.I_IN == c["S_IN"] / (c["S_IN"] + k.K_S_IN)
        yield k.I_nh3 == k.K_I_nh3 / (k.K_I_nh3 + k.S_nh3)
        for gas, dissolved in zip(_GASES, (c["S_h2"], c["S_ch4"], k.S_co2), strict=True):
            henry = self._warmed(getattr(k, f"K_H_{gas.name}_base"), getattr(k, f"dH_H_{gas.name}"))
            saturation = quantity(gas.per_kmol) * henry * k.p_gas[gas.name]
            yield getattr(k, f"rhoT_{gas.name}") == k.kLa * (dissolved - saturation)

    def _equilibria(self) -> Equations:
        k, c, molar = self, self.c, quantity("1 kmol/m3")
        K_w = self._warmed(_ten_to(-k.pK_w_base), k.dH_w) * molar * molar
        K_co2 = self._warmed(_ten_to(-k.pK_a_co2_base), k.dH_a_co2) * molar
        K_IN = self._warmed(_ten_to(-k.pK_a_IN_base), k.dH_a_IN) * molar
        # The charge balance uses `protons`, so that only the pH is iterated on. With S_H there, both would be unknowns.
        protons = exp(-math.log(10) * k.pH) * molar
        yield k.S_H == protons
        yield k.S_hco3 == K_co2 * c["S_IC"] / (K_co2 + k.S_H)
        yield k.S_nh3 == K_IN * c["S_IN"] / (K_IN + k.S_H)
        yield k.S_co2 == c["S_IC"] - k.S_hco3
        yield k.S_nh4 == c["S_IN"] - k.S_nh3
        anions = c["S_an"] + k.S_hco3 + K_w / k.S_H
        for acid, weight in _ACIDS.items():
            ion, K_a = getattr(k, f"S_{acid}_ion"), _ten_to(-getattr(k, f"pK_a_{acid}")) * molar
            yield ion == K_a * c[f"S_{acid}"] / (K_a + k.S_H)
            anions += ion * quantity(1 / weight, "kmol/kg COD")
        yield c["S_cat"] + c["S_IN"] - k.S_nh3 + protons == anions

    def _warmed(self, constant: Expr, enthalpy: Expr) -> Expr:
        """An equilibrium constant at the liquid's temperature, by van 't Hoff's equation."""
        return constant * exp(enthalpy / self.R * (1 / self.T_base - 1 / self.T))


ADM1 = Medium(
    "ADM1",
    SPECIES,
    kinetics=ADM1Kinetics,
    particulate=[each.name for each in SPECIES if each.name.startswith("X_")],
    gases=_GASES,
    conserved=(
        Conserved("COD", "kg COD", {each.name: 1 for each in SPECIES if each.unit == "kg COD/m3"}),
        Conserved("carbon", "kmol C", _carbon),
        Conserved("nitrogen", "kmol N", _nitrogen),
    ),
    start=START,
    temperature=308.15,
)
"""ADM1 with the parameters of BSM2, which are those for 35 °C."""

"""The gas side of a digester: its headspace, and a header that several of them share."""

from collections.abc import Mapping

from plantwire.blocks import (
    Equations,
    Expr,
    Input,
    Param,
    Species,
    actual_stream,
    declares,
    der,
    exp,
    maximum,
    option,
    param,
    publish,
    quantity,
    var,
)
from plantwire.blocks.introspection import members_of, refuse
from plantwire.library.equipment.base import Equipment
from plantwire.library.equipment.reactors import Reactor
from plantwire.library.media.medium import total
from plantwire.library.ports import Gas

_TRACE = 1e-30  # bar: keeps the composition of an empty gas space from 0/0


class _GasSpace(Equipment):
    """A volume of a medium's gases. `S_gas` counts each in the unit of its dissolved species."""

    V_gas: Param = param("m3", default=300, gt=0, doc="gas volume")
    k_p: Param = param("m3/(d bar)", default=5e4, ge=0, doc="conductance of the gas outlet")
    P_atm: Param = param("bar", default=1.013, gt=0, doc="pressure of the air")
    R: Param = param("bar m3/(kmol K)", default=0.083145, gt=0, doc="gas constant")
    P_gas = var("bar", doc="total pressure")
    q_gas = var("m3/d", nominal=1000, doc="gas flow at the pressure inside")
    q_gas_atm = var("m3/d", nominal=1000, doc="gas flow at the pressure of the air and the temperature inside")

    def build(self) -> None:
        super().build()
        gases = self.medium.gases
        if not gases:
            refuse(self, f"needs a medium with gases, and {self.medium.name} has none. Use a Reactor")
        units = {each.name: each.unit for each in self.medium}
        over = [Species(gas.name, units[gas.dissolved], gas.nominal) for gas in gases]
        self.S_gas = var(over=over, start=[gas.start for gas in gases], ge=0, doc="concentration in the gas")
        self.p_gas = var("bar", over=[gas.name for gas in gases], doc="partial pressure")
        for gas in gases:
            setattr(self, f"S_gas_{gas.name}", self.S_gas[gas.name])
            setattr(self, f"p_gas_{gas.name}", self.p_gas[gas.name])

    def port(self) -> Gas:
        return Gas(gases=tuple(gas.name for gas in self.medium.gases))

    def equations(self) -> Equations:
        for gas in self.medium.gases:
            yield self.p_gas[gas.name] == self.R * self.T / quantity(gas.per_kmol) * self.S_gas[gas.name]
        yield self.q_gas_atm == self.q_gas * self.P_gas / self.P_atm

    def entering(self, port: Gas) -> Expr:
        """What comes in through a port, in the units of `S_gas` times a flow."""
        return port.n * actual_stream(port.y) * [quantity(gas.per_kmol) for gas in self.medium.gases]

    def dry_fractions(self) -> Expr:
        return self.p_gas / (total(self.p_gas) + _TRACE)

    def holdup(self) -> Mapping[str, Expr]:
        return {gas.dissolved: self.V_gas * self.S_gas[gas.name] for gas in self.medium.gases}

    def removal(self) -> Mapping[str, Expr]:
        return {gas.dissolved: self.q_gas * self.S_gas[gas.name] for gas in self.medium.gases}


class Headspace(_GasSpace):
    """The gas above a liquid, saturated with water. It leaves at k_p (P_gas - P_atm) and never comes back in.

    Unless it is `vented`, it goes either way through the port `gas`, against that port's pressure.
    """

    icon = "headspace"
    vented: bool = option(default=True, doc="whether the gas leaves to the air, or through a port")
    T: Input = Input("K", default=308.15, nominal=300, doc="temperature")
    T_base: Param = param("K", default=298.15, gt=0, doc="temperature of p_h2o_base")
    p_h2o_base: Param = param("bar", default=0.0313, ge=0, doc="vapour pressure of water at T_base")
    B_h2o: Param = param("K", default=5290, doc="heat of evaporation over the gas constant")
    p_h2o = var("bar", doc="vapour pressure of water")

    def build(self) -> None:
        super().build()
        over = members_of(self)["S_gas"].payload.over
        self.transfer = Input("m3/d", over=over, default=0, doc="what the liquid gives off")
        if not self.vented:
            self.gas = self.port()

    def equations(self) -> Equations:
        yield from super().equations()
        yield self.p_h2o == self.p_h2o_base * exp(self.B_h2o * (1 / self.T_base - 1 / self.T))
        yield self.P_gas == total(self.p_gas) + self.p_h2o
        if self.vented:
            yield self.q_gas == maximum(self.k_p * (self.P_gas - self.P_atm), 0)
            yield der(self.S_gas) == (self.transfer - self.q_gas * self.S_gas) / self.V_gas
        else:
            yield self.q_gas == self.k_p * (self.P_gas - self.gas.p)
            yield self.gas.n == -self.q_gas * total(self.p_gas) / (self.R * self.T)
            yield self.gas.y == self.dry_fractions()
            yield der(self.S_gas) == (self.transfer + self.entering(self.gas)) / self.V_gas

    def supply(self) -> Mapping[str, Expr]:
        return {gas.dissolved: self.transfer[gas.name] for gas in self.medium.gases}

    def removal(self) -> Mapping[str, Expr]:
        return super().removal() if self.vented else {}


class GasHeader(_GasSpace):
    """A main for dry gas. Connect any number of headspaces to `inlet`; the gas leaves at k_p (P_gas - P_atm)."""

    icon = "headspace"
    V_gas: Param = param("m3", default=50, gt=0, doc="gas volume")
    T: Param = param("K", default=308.15, ge=150, doc="temperature")

    def build(self) -> None:
        super().build()
        self.inlet = self.port()

    def equations(self) -> Equations:
        yield from super().equations()
        yield self.P_gas == total(self.p_gas)
        yield self.inlet.p == self.P_gas
        yield self.inlet.y == self.dry_fractions()
        yield self.q_gas == maximum(self.k_p * (self.P_gas - self.P_atm), 0)
        yield der(self.S_gas) == (self.entering(self.inlet) - self.q_gas * self.S_gas) / self.V_gas


class Digester(Reactor, init=False):
    """A reactor under a headspace, with the names of both: `S_ac`, `pH`, `S_gas_h2`, `q_gas_atm`, `V_gas` and so on.

    `V_liq` is another name for `volume`, and `T_op` for `T`. Unless it is `vented`, it has the port `gas`.
    """

    icon = "digester"
    vented: bool = option(default=True, doc="whether the gas leaves to the air, or through a port")
    volume: Param = param("m3", default=3400, gt=0, doc="liquid volume")

    def build(self) -> None:
        super().build()
        shared = {name: getattr(self, name) for name in ("R", "T_base") if declares(self, name)}
        self.headspace = Headspace(medium=self.medium, vented=self.vented, **shared)
        publish(self, self.headspace)
        self.V_liq, self.T_op = self.volume, self.T
        if not self.vented:
            self.gas = self.headspace.gas

    def above(self) -> Expr:
        return self.headspace.p_gas

    def equations(self) -> Equations:
        yield from super().equations()
        degassing = self.kinetics.degassing() if self.reacts else {}
        yield self.headspace.T == self.T
        for gas in self.medium.gases:
            yield self.headspace.transfer[gas.name] == self.volume * degassing.get(gas.dissolved, 0)

"""Growth laws, and the laws by which temperature speeds up a medium's processes."""

from plantwire.blocks import Block, Expr, Param, clip, exp, option, param, quantity, require
from plantwire.blocks.block import Equations


class GrowthLaw(Block):
    """The specific growth rate of a population. Subclass it, declare parameters, and define `rate`."""

    def rate(self, substrate: Expr, biomass: Expr) -> Expr:
        """The growth per unit of biomass and of time."""
        raise NotImplementedError(f"{type(self).__name__} must define rate(self, substrate, biomass)")


class Monod(GrowthLaw):
    """Growth that saturates: mu_max S / (K_S + S)."""

    unit: str | None = option(default=None, doc="the unit of K_S; without one it is the substrate's")
    mu_max: Param = param("1/d", ge=0, doc="highest growth rate")
    K_S: Param = param(unit, gt=0, doc="half-saturation concentration")

    def rate(self, substrate: Expr, biomass: Expr) -> Expr:
        return self.mu_max * substrate / (self.K_S + substrate)


class Haldane(GrowthLaw):
    """Growth that too much substrate inhibits: mu_max S / (K_S + S + S^2 / K_I). It peaks at sqrt(K_S K_I)."""

    unit: str | None = option(default=None, doc="the unit of K_S and K_I; without one it is the substrate's")
    mu_max: Param = param("1/d", ge=0, doc="highest growth rate without inhibition")
    K_S: Param = param(unit, gt=0, doc="half-saturation concentration")
    K_I: Param = param(unit, gt=0, doc="inhibition concentration")

    def rate(self, substrate: Expr, biomass: Expr) -> Expr:
        return self.mu_max * substrate / (self.K_S + substrate + substrate * substrate / self.K_I)


class Contois(GrowthLaw):
    """Growth that crowding slows: mu_max S / (K_S X + S)."""

    mu_max: Param = param("1/d", ge=0, doc="highest growth rate")
    K_S: Param = param(gt=0, doc="half-saturation ratio of substrate to biomass, in their units")

    def rate(self, substrate: Expr, biomass: Expr) -> Expr:
        # The last term keeps clean water, with neither substrate nor biomass, from giving 0/0.
        return self.mu_max * substrate / (self.K_S * biomass + substrate + 1e-30)


class TemperatureLaw(Block):
    """A factor on the rates of all processes. Subclass it, declare parameters, and define `factor`."""

    def factor(self, temperature: Expr) -> Expr:
        """The rates at this temperature, relative to those that the medium's parameters give."""
        raise NotImplementedError(f"{type(self).__name__} must define factor(self, temperature)")


class Arrhenius(TemperatureLaw):
    """Rates that rise with temperature: exp(E/R (1/T_ref - 1/T))."""

    activation_energy: Param = param("J/mol", doc="activation energy")
    T_ref: Param = param("K", default=308.15, gt=0, doc="temperature at which the factor is 1")

    def factor(self, temperature: Expr) -> Expr:
        return exp(self.activation_energy / quantity("8.314462618 J/(mol K)") * (1 / self.T_ref - 1 / temperature))


class Cardinal(TemperatureLaw):
    """Rates that peak at T_opt and vanish outside T_min to T_max. The defaults suit a mesophilic population.

    Rosso, Lobry and Flandrois, "An unexpected correlation between cardinal temperatures of microbial growth
    highlighted by a new model", 1993.
    """

    T_min: Param = param("K", default=283.15, gt=0, doc="lowest temperature of growth")
    T_opt: Param = param("K", default=308.15, gt=0, doc="temperature at which the factor is 1")
    T_max: Param = param("K", default=318.15, gt=0, doc="highest temperature of growth")

    def factor(self, temperature: Expr) -> Expr:
        low, best, high = self.T_min, self.T_opt, self.T_max
        t = clip(temperature, low, high)
        shape = (best - low) * (t - best) - (best - high) * (best + low - 2 * t)
        return (t - high) * (t - low) * (t - low) / ((best - low) * shape)

    def equations(self) -> Equations:
        ordered = (self.T_min < self.T_opt) & (self.T_opt < self.T_max) & (self.T_min + self.T_max < 2 * self.T_opt)
        yield require(ordered, "T_opt must lie between T_min and T_max, and nearer to T_max")

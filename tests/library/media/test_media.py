import math

import pytest

from plantwire.blocks import ModelError, Species, exp, option, param, quantity
from plantwire.compose import flatten
from plantwire.engine import simulate
from plantwire.library import (
    AM1,
    Arrhenius,
    BatchReactor,
    Cardinal,
    Contois,
    Feed,
    GrowthLaw,
    Haldane,
    Kinetics,
    Medium,
    Monod,
    Process,
    Reactor,
    Sink,
)


class Chemostat(Kinetics):
    growth = option(default=Monod(mu_max=1.25, K_S=4.96))
    Y = param("1", default=1 / 6.6)

    def processes(self):
        yield Process("growth", self.growth.rate(self.c.S, self.c.X) * self.c.X, {"X": 1, "S": -1 / self.Y})


class Tessier(GrowthLaw):
    mu_max = param("1/d")
    K_S = param("g/L")

    def rate(self, substrate, biomass):
        return self.mu_max * (1 - exp(-substrate / self.K_S))


class Decay(Kinetics):
    k = param("1/d", default=2)

    def processes(self):
        yield Process("decay", self.k * self.c.A, {"A": -1, "B": 1}, heat=quantity("4.186 MJ/kg"))


BROTH = Medium(
    "broth",
    [Species("X", "g/L"), Species("S", "g/L")],
    kinetics=Chemostat,
    particulate=["X"],
    alpha=0.5,
    start={"X": 2, "S": 5},
)
DECAYING = Medium("decaying", [Species("A", "g/L"), Species("B", "mg/L")], kinetics=Decay, start={"A": 10})


@pytest.mark.parametrize(
    ("law", "growth"),
    [
        (Monod(mu_max=1.25, K_S=4.96), lambda S, X: 1.25 * S / (4.96 + S)),
        (Haldane(mu_max=2, K_S="3000 mg/L", K_I=50, unit="g/L"), lambda S, X: 2 * S / (3 + S + S * S / 50)),
        (Contois(mu_max="0.1 1/h", K_S=4), lambda S, X: 2.4 * S / (4 * X + S)),
        (Tessier(mu_max=1, K_S=3), lambda S, X: 1 - math.exp(-S / 3)),
    ],
)
def test_a_chemostat_settles_where_growth_meets_washout(line, law, growth):
    medium = BROTH.using(growth=law)
    sheet = line(feed=Feed(medium=medium, Q=1.6, S=10), tank=Reactor(medium=medium, volume=2), sink=Sink(medium=BROTH))
    result = simulate(sheet, stop=200, step=200, rtol=1e-9)
    S, X = result["tank.S"][-1], result["tank.X"][-1]
    assert growth(S, X) == pytest.approx(0.5 * 0.8, rel=1e-7)
    assert X == pytest.approx((10 - S) / 6.6 / 0.5, rel=1e-7)


def test_a_laws_parameters_are_published_under_their_usual_names():
    assert {"mu_max", "K_S", "Y"} <= flatten(BatchReactor(medium=BROTH)).settable.keys()
    model = flatten(BatchReactor(medium=AM1.using(growth2=Contois(mu_max=1, K_S=2), k1=40), K_S1=5))
    assert [model.defaults[model.settable[name]] for name in ("mu2_max", "K_S2", "k1", "K_S1")] == [1, 2, 40, 5]
    assert "K_I2" not in model.settable


def test_rates_are_converted_between_species_and_to_the_plants_time_unit():
    result = simulate(BatchReactor(medium=DECAYING, time_unit="h"), stop=12, step=12, rtol=1e-9)
    assert [result["A"][-1], result["B"][-1]] == pytest.approx([10 / math.e, 1e4 * (1 - 1 / math.e)], rel=1e-7)


def test_the_heat_of_reaction_warms_an_adiabatic_batch():
    result = simulate(BatchReactor(medium=DECAYING, thermal=True), stop=1, step=0.25, rtol=1e-9)
    assert result["T"] - 293.15 == pytest.approx(10 - result["A"], abs=1e-6)


@pytest.mark.parametrize(
    ("law", "kelvin", "factor"),
    [
        (Arrhenius(activation_energy="50 kJ/mol"), 298.15, math.exp(50000 / 8.314462618 * (1 / 308.15 - 1 / 298.15))),
        (Cardinal(), 308.15, 1),
        (Cardinal(), 298.15, -20 * 15**2 / (25 * (25 * -10 + 10 * -5))),
        (Cardinal(), 280, 0),
        (Cardinal(), 330, 0),
    ],
)
def test_temperature_scales_the_rates(law, kelvin, factor):
    result = simulate(BatchReactor(medium=DECAYING.using(temperature=law), T=kelvin), stop=1, step=1, rtol=1e-9)
    assert result["A"][-1] == pytest.approx(10 * math.exp(-2 * factor), rel=1e-7)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Medium("m", ["X"], particulate=["x"]), "no species 'x'.*Did you mean 'X'"),
        (lambda: Medium("m", ["T"]), "uses the name 'T'"),
        (lambda: Medium("m", ["X"], kinetics=Monod), "subclass of Kinetics"),
        (lambda: Medium("m", ["A"], kinetics=Decay).reactions(), "the process 'decay': m has no species 'B'"),
        (lambda: AM1.using(k9=1), "no parameter 'k9'"),
        (lambda: AM1.using(growth1=Monod), "growth1 takes a block"),
    ],
)
def test_a_wrong_medium_is_refused_at_the_users_line(make, words):
    with pytest.raises(ModelError, match=rf"{words}.*test_media.py"):
        make()

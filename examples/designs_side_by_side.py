"""Six designs hold the COD of one digester, under the same load step, sampling delay and parameter error.

Every measurement is sampled each 6 hours and arrives 2 hours later. The acidogens grow 10 % more slowly than the
designs believe. After each loop has settled, the feed's COD rises from 15 to 18 g/L.
"""

import numpy as np

from plantwire.engine import simulate
from plantwire.library import AM1Plant, Sampler, designs

SETPOINT, STEP, STOP = 1.0, 100, 200
SAMPLING = {"period": "6 h", "delay": "2 h"}

digester = AM1Plant(start={"reactor.X1": 0.66, "reactor.X2": 0.38, "reactor.S1": 1, "reactor.S2": 2.3})
goal = {"inputs": "D", "setpoints": {"reactor.S1": SETPOINT}, "limits": (0.02, 1)}
regulator = designs.sampled_regulator(digester, **goal, **SAMPLING, R_K=10, R_G=10, behind_sampler=True)
constant = designs.constant_input(digester, inputs="D", value=regulator.report.target["D"])
load = sum(weight * constant.report.target[path] for path, weight in constant.report.load_weights.items())
controllers = {
    "constant input": constant,
    "methane feedback": designs.methane_feedback(
        digester, inputs="D", outputs="reactor.q_M", load=load, limits=(0.02, 1)
    ),
    "damping injection": designs.damping_injection(digester, **goal, gains=0.03, weights={"reactor.S1": 1}),
    "damping feedback": designs.damping_feedback(digester, **goal, gains=[3e-4, 3e-4, 3e-3, 3e-3]),
    "passivity control": designs.passivity_control(digester, **goal, outputs="reactor.S1", damping=3),
    "sampled regulator": regulator,
}


def scores(controller):
    """The largest and the last error of COD, the days until COD stays within 2 % of its last value, and the methane."""
    result = simulate(
        designs.close_loop(digester, controller, sensors=Sampler(**SAMPLING)),
        times=np.linspace(STEP, STOP, 4001),
        params={"plant.reactor.mu1_max": 0.9 * 1.2},
        inputs={"plant.S1_in": ([0, STEP, STOP], [15, 18, 18])},
        hold=True,
    )
    cod = result["plant.reactor.S1"]
    unsettled = result.time[np.abs(cod - cod[-1]) > 0.02 * cod[-1]]
    return (
        np.abs(cod - SETPOINT).max(),
        cod[-1] - SETPOINT,
        unsettled.max(initial=STEP) - STEP,
        result["plant.reactor.q_M"].mean(),
    )


if __name__ == "__main__":
    print(f"{'design':18}{'excursion g/L':>15}{'offset g/L':>12}{'settling d':>12}{'methane mmol/(L d)':>20}")
    for name, controller in controllers.items():
        print("{:18}{:15.3f}{:z12.3f}{:12.1f}{:20.1f}".format(name, *scores(controller)))

"""Fit AM2 to the first two thirds of a laboratory digester's record, and try it on the rest.

The data are lab_chemostat_daily.csv, which is sample_AM2_Lab_data.csv of OpenAD-lib (MIT, Benaissa Dekhici). Give the
file as the argument, or its folder in PLANTWIRE_DATA. The source does not describe the experiment, so this assumes
that its acids are in mmol/L, that the feed has none, and that the feed's alkalinity is bicarbonate.
"""

import os
import sys
from pathlib import Path

import numpy as np

from plantwire.blocks import Block, param, quantity, var
from plantwire.engine import Simulator, read_table
from plantwire.library import AM2Plant
from plantwire.studies import calibrate


class Laboratory(Block):
    """AM2, with what the laboratory measures under the names of its columns."""

    alkalinity = param("mmol/L", default=200, gt=0, doc="of the feed, and of the reactor at the start")
    meter = param("L d/mmol", default=0.03, gt=0, doc="the gas meter's reading for a unit of gas flow")
    am2 = AM2Plant(S2_in=0, Z_in=alkalinity, C_in=alkalinity, start={"reactor.Z": alkalinity, "reactor.C": alkalinity})
    SCODout, Biogas = var("g COD/L"), var("1")
    D, SCODin, VFAout, pH = am2.D, am2.S1_in, am2.reactor.S2, am2.reactor.pH

    def equations(self):
        reactor = self.am2.reactor
        yield self.SCODout == reactor.S1 + quantity("0.064 g COD/mmol") * reactor.S2
        yield self.Biogas == self.meter * (reactor.q_M + reactor.q_C)


BOUNDS = {
    "am2.reactor.K_S1": (1, 100),
    "am2.reactor.K_S2": (1, 200),
    "am2.reactor.k2": (10, 650),  # no more acids than the substrate has COD for
    "am2.reactor.X1": (0.001, 5),
    "am2.reactor.X2": (0.001, 5),
    "alkalinity": (50, 1000),
    "meter": (0.001, 1),
}


def main(file):
    record = read_table(file, columns={"OLR": None}).to_frame()
    inputs, measured = record[["D", "SCODin"]], record.drop(columns=["D", "SCODin"])
    cut = 2 * len(record) // 3
    known, unseen = measured.iloc[:cut], measured.iloc[cut:]
    acids = known["VFAout"].iloc[0]
    start = {"am2.reactor.S2": acids, "am2.reactor.S1": known["SCODout"].iloc[0] - 0.064 * acids}

    simulator = Simulator(Laboratory())
    fit = calibrate(simulator, known, bounds=BOUNDS, log=True, inputs=inputs, hold=True, params=start, starts=4)
    fit.plot(file="am2_fit.png")
    print(fit.to_frame().to_string(float_format="{:.4g}".format))

    run = simulator.run(times=record.index, params=start | fit.params, inputs=inputs, hold=True)
    print(f"\nRoot mean square errors, on the {cut} days of the fit and on the {len(unseen)} after them")
    print(f"{'':8} {'fitted':>8} {'unseen':>8} {'by mean':>8}")
    for name in measured:
        error = np.sqrt(np.mean((run[name][cut:] - unseen[name]) ** 2))
        by_mean = np.sqrt(np.mean((known[name].mean() - unseen[name]) ** 2))
        verdict = "better" if error < by_mean else "worse"
        print(f"{name:8} {fit.rmse[name]:8.3f} {error:8.3f} {by_mean:8.3f}   {verdict} than the fitted days' mean")


if __name__ == "__main__":
    file = sys.argv[1] if sys.argv[1:] else Path(os.environ.get("PLANTWIRE_DATA", ""), "lab_chemostat_daily.csv")
    if sys.argv[1:] or file.exists():
        main(file)
    else:
        print("There are no data. Give lab_chemostat_daily.csv as the argument, or its folder in PLANTWIRE_DATA.")

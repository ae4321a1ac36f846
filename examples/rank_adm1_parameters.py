"""Rank 32 parameters of ADM1 by their effect on the gas flow, over 50 days of the BSM2 feed.

The feed is bsm2_digester_influent_15min.csv.gz: the sludge of the IWA Benchmark Simulation Model No. 2, in the terms
of ADM1. Give the file as the argument, or its folder in PLANTWIRE_DATA.
"""

import os
import sys
from pathlib import Path

from plantwire.library import plant
from plantwire.studies import sensitivities

GROUPS = ("su", "aa", "fa", "c4", "pro", "ac", "h2")
NAMES = ["k_dis", "k_hyd_ch", "k_hyd_pr", "k_hyd_li", "K_I_nh3", "K_I_h2_fa", "K_I_h2_c4", "K_I_h2_pro"]
NAMES += ["k_dec_Xac", "k_dec_Xaa", "kLa", *(f"{kind}_{group}" for kind in ("k_m", "K_S", "Y") for group in GROUPS)]


def main(file):
    wrt = [f"digester.{name}" for name in NAMES]
    found = sensitivities(plant("adm1"), "digester.q_gas_atm", wrt, stop=50, step="1 h", inputs=file)
    found.scaled("relative").plot(file="adm1_gas_flow.png")
    print("The change of the gas flow, in % of its typical size, for 1 % more of each parameter")
    print(found.ranking().to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    folder = os.environ.get("PLANTWIRE_DATA", "")
    file = sys.argv[1] if sys.argv[1:] else Path(folder, "bsm2_digester_influent_15min.csv.gz")
    if sys.argv[1:] or file.exists():
        main(file)
    else:
        print(f"There is no feed. Give {file.name} as the argument, or its folder in PLANTWIRE_DATA.")

"""The numbers of ADM1 as BSM2 fixes them.

Rosen and Jeppsson, "Aspects on ADM1 Implementation within the BSM2 Framework", 2006.
"""

from plantwire.blocks import Species

SPECIES = (
    Species("S_su", "kg COD/m3", 0.01, "sugars"),
    Species("S_aa", "kg COD/m3", 0.005, "amino acids"),
    Species("S_fa", "kg COD/m3", 0.1, "long-chain fatty acids"),
    Species("S_va", "kg COD/m3", 0.01, "valerate"),
    Species("S_bu", "kg COD/m3", 0.01, "butyrate"),
    Species("S_pro", "kg COD/m3", 0.02, "propionate"),
    Species("S_ac", "kg COD/m3", 0.09, "acetate"),
    Species("S_h2", "kg COD/m3", 3e-07, "dissolved hydrogen"),
    Species("S_ch4", "kg COD/m3", 0.06, "dissolved methane"),
    Species("S_IC", "kmol C/m3", 0.1, "inorganic carbon"),
    Species("S_IN", "kmol N/m3", 0.09, "inorganic nitrogen"),
    Species("S_I", "kg COD/m3", 0.1, "soluble inerts"),
    Species("X_xc", "kg COD/m3", 0.1, "composites"),
    Species("X_ch", "kg COD/m3", 0.02, "carbohydrates"),
    Species("X_pr", "kg COD/m3", 0.08, "proteins"),
    Species("X_li", "kg COD/m3", 0.04, "lipids"),
    Species("X_su", "kg COD/m3", 0.3, "sugar degraders"),
    Species("X_aa", "kg COD/m3", 0.9, "amino acid degraders"),
    Species("X_fa", "kg COD/m3", 0.3, "fatty acid degraders"),
    Species("X_c4", "kg COD/m3", 0.3, "valerate and butyrate degraders"),
    Species("X_pro", "kg COD/m3", 0.1, "propionate degraders"),
    Species("X_ac", "kg COD/m3", 0.7, "acetate degraders"),
    Species("X_h2", "kg COD/m3", 0.3, "hydrogen degraders"),
    Species("X_I", "kg COD/m3", 20, "particulate inerts"),
    Species("S_cat", "kmol/m3", 0.01, "strong cations"),
    Species("S_an", "kmol/m3", 0.005, "strong anions"),
)

# fmt: off
START = {
    "S_su": 0.0124, "S_aa": 0.0055, "S_fa": 0.1074, "S_va": 0.0123, "S_bu": 0.014, "S_pro": 0.0176, "S_ac": 0.0893,
    "S_h2": 2.5055e-07, "S_ch4": 0.0555, "S_IC": 0.0951, "S_IN": 0.0945, "S_I": 0.1309, "X_xc": 0.1079,
    "X_ch": 0.0205, "X_pr": 0.0842, "X_li": 0.0436, "X_su": 0.3122, "X_aa": 0.9317, "X_fa": 0.3384, "X_c4": 0.3258,
    "X_pro": 0.1011, "X_ac": 0.6772, "X_h2": 0.2848, "X_I": 17.2162, "S_cat": 0.0, "S_an": 0.0052,
}
"""The state from which BSM2 starts its digester."""

TEST_FEED = {
    "S_su": 0.01, "S_aa": 0.001, "S_fa": 0.001, "S_va": 0.001, "S_bu": 0.001, "S_pro": 0.001, "S_ac": 0.001,
    "S_h2": 1e-08, "S_ch4": 1e-05, "S_IC": 0.04, "S_IN": 0.01, "S_I": 0.02, "X_xc": 2.0, "X_ch": 5.0, "X_pr": 20.0,
    "X_li": 5.0, "X_su": 0.0, "X_aa": 0.01, "X_fa": 0.01, "X_c4": 0.01, "X_pro": 0.01, "X_ac": 0.01, "X_h2": 0.01,
    "X_I": 25.0, "S_cat": 0.04, "S_an": 0.02, "Q": 170.0,
}
"""The feed of the published steady state."""

PARAMETERS: dict[tuple[str, str], dict[str, float]] = {
    ("fraction of the product in the breakdown", "1"): {
        "f_sI_xc": 0.1, "f_xI_xc": 0.2, "f_ch_xc": 0.2, "f_pr_xc": 0.2, "f_li_xc": 0.3, "f_fa_li": 0.95,
        "f_h2_su": 0.19, "f_bu_su": 0.13, "f_pro_su": 0.27, "f_ac_su": 0.41, "f_h2_aa": 0.06, "f_va_aa": 0.23,
        "f_bu_aa": 0.26, "f_pro_aa": 0.05, "f_ac_aa": 0.4,
    },
    ("yield of biomass", "kg COD/kg COD"): {
        "Y_su": 0.1, "Y_aa": 0.08, "Y_fa": 0.06, "Y_c4": 0.06, "Y_pro": 0.04, "Y_ac": 0.05, "Y_h2": 0.06,
    },
    ("nitrogen content", "kmol N/kg COD"): {"N_xc": 0.0376 / 14, "N_I": 0.06 / 14, "N_aa": 0.007, "N_bac": 0.08 / 14},
    ("carbon content", "kmol C/kg COD"): {
        "C_xc": 0.02786, "C_sI": 0.03, "C_ch": 0.0313, "C_pr": 0.03, "C_li": 0.022, "C_xI": 0.03, "C_su": 0.0313,
        "C_aa": 0.03, "C_fa": 0.0217, "C_va": 0.024, "C_bu": 0.025, "C_pro": 0.0268, "C_ac": 0.0313, "C_ch4": 0.0156,
        "C_bac": 0.0313,
    },
    ("disintegration rate", "1/d"): {"k_dis": 0.5},
    ("hydrolysis rate", "1/d"): {"k_hyd_ch": 10.0, "k_hyd_pr": 10.0, "k_hyd_li": 10.0},
    ("highest uptake rate", "1/d"): {
        "k_m_su": 30.0, "k_m_aa": 50.0, "k_m_fa": 6.0, "k_m_c4": 20.0, "k_m_pro": 13.0, "k_m_ac": 8.0, "k_m_h2": 35.0,
    },
    ("decay rate", "1/d"): {
        "k_dec_Xsu": 0.02, "k_dec_Xaa": 0.02, "k_dec_Xfa": 0.02, "k_dec_Xc4": 0.02, "k_dec_Xpro": 0.02,
        "k_dec_Xac": 0.02, "k_dec_Xh2": 0.02,
    },
    ("half-saturation concentration", "kg COD/m3"): {
        "K_S_su": 0.5, "K_S_aa": 0.3, "K_S_fa": 0.4, "K_S_c4": 0.2, "K_S_pro": 0.1, "K_S_ac": 0.15, "K_S_h2": 7e-06,
    },
    ("inhibition concentration", "kg COD/m3"): {"K_I_h2_fa": 5e-06, "K_I_h2_c4": 1e-05, "K_I_h2_pro": 3.5e-06},
    ("keeps the competition of valerate and butyrate from 0/0", "kg COD/m3"): {"eps_c4": 1e-06},
    ("half-saturation concentration", "kmol N/m3"): {"K_S_IN": 0.0001},
    ("inhibition concentration", "kmol N/m3"): {"K_I_nh3": 0.0018},
    ("pH above which nothing is inhibited", "1"): {"pH_UL_aa": 5.5, "pH_UL_ac": 7.0, "pH_UL_h2": 6.0},
    ("pH of full inhibition", "1"): {"pH_LL_aa": 4.0, "pH_LL_ac": 6.0, "pH_LL_h2": 5.0},
    ("acid constant", "1"): {
        "pK_w_base": 14.0, "pK_a_va": 4.86, "pK_a_bu": 4.82, "pK_a_pro": 4.88, "pK_a_ac": 4.76, "pK_a_co2_base": 6.35,
        "pK_a_IN_base": 9.25,
    },
    ("gas constant", "bar m3/(kmol K)"): {"R": 0.083145},
    ("temperature of the base constants", "K"): {"T_base": 298.15},
    ("enthalpy of reaction", "J/mol"): {
        "dH_w": 55900.0, "dH_a_co2": 7646.0, "dH_a_IN": 51965.0, "dH_H_h2": -4180.0, "dH_H_ch4": -14240.0,
        "dH_H_co2": -19410.0,
    },
    ("Henry's constant at T_base", "kmol/(m3 bar)"): {
        "K_H_h2_base": 0.00078, "K_H_ch4_base": 0.0014, "K_H_co2_base": 0.035,
    },
    ("gas transfer coefficient", "1/d"): {"kLa": 200.0},
    ("acid-base rate; without effect, because the equilibria are solved exactly", "m3/(kmol d)"): {
        "k_AB": 10000000000.0,
    },
}
"""The values by name, under their meaning and their unit."""
# fmt: on

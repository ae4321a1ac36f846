"""Damping feedback from a homotopy potential, on AM1."""

SOURCE = 'Hudon and Guay, "Damping Feedback Stabilization of a Wastewater Treatment Plant"'

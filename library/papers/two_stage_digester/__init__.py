"""Damping injection on a digester in two stages."""

SOURCE = (
    "Ortega-Muñan, Flores-Estrella and Alcaraz-Gonzalez, "
    '"Port-Hamiltonian Based Control for a Two-Stage Anaerobic Digestion Process"'
)

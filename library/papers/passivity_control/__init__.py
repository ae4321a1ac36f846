"""Passivity-based control of four chemical processes."""

SOURCE = 'Sira-Ramírez and Angulo-Núñez, "Passivity-based control of nonlinear chemical processes", 1997'

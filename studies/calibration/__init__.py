"""Fit parameters and start values to measurements."""

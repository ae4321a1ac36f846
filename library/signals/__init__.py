"""Blocks that make, measure and act on signals."""

"""Robust regulation of a digester's COD from samples that arrive late."""

SOURCE = "Robust discrete regulation with sampled, delayed measurements, after García-Sandoval and others, 2007"

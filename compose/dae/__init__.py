"""The compiled DAE, and what can be read from its expressions."""

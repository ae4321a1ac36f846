"""Co-simulation: opaque blocks and the rest of the plant step separately, and exchange signals between steps."""

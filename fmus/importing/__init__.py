"""Another tool's FMU as a block, through FMPy."""

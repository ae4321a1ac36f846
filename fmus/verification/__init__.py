"""Check an FMU against a plant or a table."""

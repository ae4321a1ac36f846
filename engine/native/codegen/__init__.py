"""From a model to C: only its expressions and tables are generated."""

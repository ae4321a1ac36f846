"""One file for each command. It holds a function of its own name, whose docstring is the help."""

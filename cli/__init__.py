"""The command line: parse arguments, call the library, print.

A file here imports the library inside its functions only, so that `plantwire --help` answers at once.
"""

from plantwire.cli.app import main

__all__ = ["main"]

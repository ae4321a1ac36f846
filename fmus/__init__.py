"""Export, import and verify FMUs."""

from plantwire.fmus.importing.block import FMU

__all__ = ["FMU"]

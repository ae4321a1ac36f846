"""Export, import and verify FMUs."""

from plantwire.fmus.export.archive import export_fmu
from plantwire.fmus.importing.block import FMU

__all__ = ["FMU", "export_fmu"]

"""Export, import and verify FMUs."""

from plantwire.fmus.export.archive import export_fmu
from plantwire.fmus.importing.block import FMU
from plantwire.fmus.verification.comparison import verify
from plantwire.fmus.verification.report import Verification

__all__ = ["FMU", "Verification", "export_fmu", "verify"]

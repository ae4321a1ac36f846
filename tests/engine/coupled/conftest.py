"""The opaque parts of these plants are the FMUs on which the import is tested."""

from tests.fmus.importing.conftest import blocks, edited, exported, folder, meter, meter_sources

__all__ = ["blocks", "edited", "exported", "folder", "meter", "meter_sources"]

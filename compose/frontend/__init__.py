"""From blocks to a flat system: tracing, units and connections."""

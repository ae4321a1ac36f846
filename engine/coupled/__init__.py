"""Run a plant that has opaque blocks: they and the native rest step apart, and meet at communication points."""

"""The unit check, and the conversions that it puts into equations."""

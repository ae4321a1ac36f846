"""What liquids hold, and how it reacts."""

"""Random plants, run at default settings and judged by equations that share no code with plantwire."""

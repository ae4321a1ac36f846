"""Equipment for any medium."""

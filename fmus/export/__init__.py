"""Write a plant as an FMU."""

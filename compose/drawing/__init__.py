"""Flowsheets: read the scheme of a plant, place its parts, route its lines, label them, and write the picture."""

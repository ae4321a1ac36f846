"""What a repeat of a run tells and its rows cannot: the course between them, integrals, errors."""

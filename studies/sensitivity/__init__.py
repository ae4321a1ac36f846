"""Local and global sensitivities, and identifiability."""

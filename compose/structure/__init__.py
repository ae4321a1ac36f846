"""The structural passes: aliases, matching, index reduction, sorting and tearing."""

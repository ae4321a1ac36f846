"""Files: tables, parameter files, saved results and states."""

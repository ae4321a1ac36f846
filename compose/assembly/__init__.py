"""From a sorted system to the DAE: its expressions, events, checks and initial problem."""

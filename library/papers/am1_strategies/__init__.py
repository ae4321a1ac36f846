"""Four control strategies for AM1."""

SOURCE = 'Dimitrova and Krastanov, "Model-based control strategies for anaerobic digestion processes", 2019'

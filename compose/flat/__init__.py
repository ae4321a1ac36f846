"""The flat system of equations that the passes hand to one another, and its small algebra."""

"""Linear and nonlinear equations in numbers, for start points and steady states."""

"""The native engine: compile the generated C with the runtime, keep it in a cache, and call it."""

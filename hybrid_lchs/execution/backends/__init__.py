"""Back ends, which get a job's outcomes from circuits, state vectors or a provider's queue."""

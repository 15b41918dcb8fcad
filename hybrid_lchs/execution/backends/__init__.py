"""The ways to get a job's outcomes: by circuits, by states, or by a provider's queue."""

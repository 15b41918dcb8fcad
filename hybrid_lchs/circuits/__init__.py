"""Evolution schedules, the Hadamard test and measurement bases."""

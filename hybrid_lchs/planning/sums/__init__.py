"""Ways to write an answer as a weighted sum of Hadamard tests, by applying rules."""

"""The error budget, and the choice of sum and evolution, which make an Experiment."""

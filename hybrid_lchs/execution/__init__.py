"""Running an experiment's circuits, which makes a Tally."""

"""Running a plan's circuits, which makes a Tally."""

"""Ways to take a device's errors out of its results: one file for each."""

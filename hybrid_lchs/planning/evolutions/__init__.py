"""Ways to evolve the system: one file for each choice of `evolution=`."""

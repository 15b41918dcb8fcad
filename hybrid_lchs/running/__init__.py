"""Running a whole call: the strategies that choose its plans, and the loop that runs them."""

"""What is asked of u(t): one file for each kind of question."""

"""What a job means: its lattice, model and start, and the values that it leaves to us."""

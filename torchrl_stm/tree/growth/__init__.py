"""How a tree grows: one loop, the ways of branching, pruning, and the table of simulated stretches."""

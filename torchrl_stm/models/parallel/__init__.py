"""Forward models of `SerialEnv` and `ParallelEnv`."""

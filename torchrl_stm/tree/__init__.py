"""Building and reading the "tree" entry. This package knows tensors, and no game or env."""

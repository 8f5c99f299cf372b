"""Training on any Gymnasium env."""

"""Forward models of Gymnasium envs."""

"""The learners, and the parts of their updates."""

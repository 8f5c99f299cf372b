"""Puts a task and a learner together, as the settings ask."""

"""Hashing, selection and row operations for CPUs and GPUs. They know no game."""

"""Plots, and the picture of a tree."""

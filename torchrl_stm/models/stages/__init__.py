"""Applies the transforms that come before the tree to its leaves."""

"""The stored "tree": its layout and size, how it is written, and the sums over it."""

"""The Numba and Triton builds of the console, their checks, and the choice between them."""

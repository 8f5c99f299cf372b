"""The tree that is kept between steps: its memory, its draws, and what it does at each step."""

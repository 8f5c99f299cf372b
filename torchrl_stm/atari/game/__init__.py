"""What is known about each game: its ROM, its rules, and its states in ale-py."""

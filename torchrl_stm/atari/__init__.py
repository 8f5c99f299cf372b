"""A batched Atari 2600 that equals ale-py frame for frame."""

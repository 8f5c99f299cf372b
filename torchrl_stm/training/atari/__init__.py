"""The Atari task. No other part of training imports the emulator."""

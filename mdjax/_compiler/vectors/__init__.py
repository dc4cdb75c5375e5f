"""Run a program on many draws at once."""

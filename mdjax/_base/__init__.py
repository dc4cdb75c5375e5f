"""Utilities for numbers, pytrees and JAX's settings, which import nothing else from mdjax."""

"""Run a program on many draws at once. `vector.py` defines the terms that these modules use."""

"""The sampling loop behind `estimate`, `sweep` and `AskTell`.

Start reading at `loop.py`, which defines the terms that the other modules use.
"""

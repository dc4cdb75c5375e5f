"""The steps of the loop that run the model's code. They do not run the stopping rule.

`mdjax/_loop/loop.py` defines the terms stretch, chunk, tile, seed and component.
"""

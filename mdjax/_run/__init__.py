"""Run the loop: under the caller's trace, or from the host over threads, devices and hosts.

A call is *traced* if it is made under `jit` or `vmap`, and *eager* otherwise. An eager call works
in *slices* of about 0.2 s, between which it can report, save or be stopped. A *point* is one value
of a sweep's `params`. `_loop/loop.py` defines the other terms, such as tile, cell and stretch.
"""

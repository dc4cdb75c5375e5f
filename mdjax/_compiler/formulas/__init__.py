"""Elementary functions of float32 as arithmetic with no branch, which a CPU can vectorise.

They hold whether or not a product and a sum are fused, and count subnormal numbers as zero, as XLA
does. `experiments/compiler/fitting.py` gives their polynomials, and `accuracy.py` their errors.
"""

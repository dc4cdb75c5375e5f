"""Elementary functions of float32, written as branch-free arithmetic that a CPU can vectorise.

The formulas are accurate with or without fused multiply-add. Like XLA, they treat subnormal numbers
as zero. In `experiments/compiler/`, `fitting.py` fits their polynomials and `accuracy.py` measures
their errors.
"""

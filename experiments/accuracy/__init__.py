"""Comparisons of coverage, bias and cost in draws."""

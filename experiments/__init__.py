"""The paper's study, benchmarks and comparisons. Run each with `python -m`."""

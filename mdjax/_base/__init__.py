"""Numbers and trees that know nothing of a run."""

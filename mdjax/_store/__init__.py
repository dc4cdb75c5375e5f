"""Save a run, check that a stored run matches a new call, and continue it."""

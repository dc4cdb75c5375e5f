"""Tools that compile mdjax for a GPU without one, and a check to run on a real GPU."""

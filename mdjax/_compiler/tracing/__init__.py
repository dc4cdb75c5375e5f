"""Trace a user's functions into programs, and check their results and their purity."""

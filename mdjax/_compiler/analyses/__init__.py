"""Analyses that read facts from a program without changing it."""

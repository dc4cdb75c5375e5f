"""The calls that users make, and the checks of their arguments."""

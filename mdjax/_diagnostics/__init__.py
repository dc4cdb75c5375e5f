"""Checks that the draws or the code of a model meet what the rules assume."""

"""The steps of the loop that know the model, and nothing of the rule."""

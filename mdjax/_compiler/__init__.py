"""From a user's function to code over many draws."""

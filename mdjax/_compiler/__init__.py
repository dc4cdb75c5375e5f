"""Compile a user's function that makes one draw into code that makes many draws at once."""

"""From a user's functions to programs, and the checks of what they return and reach."""

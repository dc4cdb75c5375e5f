"""Draw, decide, carry on: the loop that every call goes through. Start at `loop`."""

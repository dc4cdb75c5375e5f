"""Check a call and run it, under the caller's trace or from the host."""

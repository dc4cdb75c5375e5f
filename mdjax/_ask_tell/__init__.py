"""`AskTell`: the same loop, for draws that are made outside JAX. Start at `api`."""

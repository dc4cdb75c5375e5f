"""`AskTell` runs the sampling loop on draws that are made outside JAX. Start reading at `api`."""

"""Run the loop: under the caller's trace, or from the host over threads, devices and hosts."""

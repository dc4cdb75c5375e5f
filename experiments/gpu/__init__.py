"""What compiles for a GPU, and a check for those who have one."""

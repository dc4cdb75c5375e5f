"""What can be read from a program. Nothing here changes one."""

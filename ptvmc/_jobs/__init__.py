"""Job files, run folders and the command. May import every other folder."""

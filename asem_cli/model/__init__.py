"""A user's problem: its file, its variables, its command or function, and reading what a call gave."""

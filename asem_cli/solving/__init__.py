"""One user's problem, solved with a journal."""

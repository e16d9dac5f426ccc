"""The space, the question and the history, and the one gateway through which every method evaluates."""

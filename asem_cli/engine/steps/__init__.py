"""The steps that a strategy chooses among."""

"""The global step for designs that are called in several settings."""

"""Minimising what costs next to nothing: the question on its models, or the distance to the rules."""

"""The global step: ask the surrogate where a better design is likely, and call there."""

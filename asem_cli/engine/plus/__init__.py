"""asem-plus: stages of small moves, each a generator of its own. docs/asem-plus.md describes them."""

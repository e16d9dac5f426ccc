"""Which moves run when: the paper's method, asem-plus, and the search for a front."""

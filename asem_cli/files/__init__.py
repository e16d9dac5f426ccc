"""Reading what people write, and storing what must not be lost."""

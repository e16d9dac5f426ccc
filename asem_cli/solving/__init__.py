"""The driver, the places where calls run, and the journal."""

"""The search for several objectives."""

"""Algorithm 3 from top to bottom, and where it runs."""

"""Reading graphs and sources, and writing results."""

"""The public functions, with their docstrings."""

"""The choice of a backend at run time."""

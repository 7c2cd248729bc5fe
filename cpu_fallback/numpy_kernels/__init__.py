"""The NumPy backend, which states each kernel most plainly."""

"""The C++ kernels in `src/`, how they are built, and the backend that calls them."""

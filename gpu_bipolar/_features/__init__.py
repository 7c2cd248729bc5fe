"""Data about the nodes: as a layer of nearest neighbours, and as a model for polish."""

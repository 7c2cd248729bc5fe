"""The graph and its sources as symmetric layers on one list of nodes."""

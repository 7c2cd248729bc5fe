"""Input that is on a GPU, and stays there."""

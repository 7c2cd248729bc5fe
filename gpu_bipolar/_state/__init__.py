"""A folder that keeps a network and its result, so that an update needs only the changes."""

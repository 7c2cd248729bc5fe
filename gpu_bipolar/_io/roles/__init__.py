"""What an opened input means: a network, pairs, features, labels, groups or a list of nodes."""

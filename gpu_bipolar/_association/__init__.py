"""Lines 1 to 4 of Algorithm 3: from fuzzy measures to their matrices F."""

"""What a column of node data holds: numbers, dates, categories or tags, as people type them."""

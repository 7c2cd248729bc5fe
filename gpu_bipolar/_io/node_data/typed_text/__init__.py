"""Numbers, dates and lists as people type them. Each function takes a column's distinct cells."""

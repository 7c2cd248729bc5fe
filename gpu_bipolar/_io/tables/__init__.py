"""From delimited text and data frames to tables, and from tables to networks."""

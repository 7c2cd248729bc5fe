"""What a file leaves open: its format, its delimiter, its titles and its header.

The thresholds here and in `columns` were set by hand on `tests/io/cases` and on files like those.
"""

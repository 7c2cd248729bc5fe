"""What an input leaves open: its format, its layout, and the meaning of its columns.

A guess needs evidence. Where two readings are plausible, the error names the option that settles
it. The thresholds here were set by hand on `tests/io/cases` and on public files like those.
"""

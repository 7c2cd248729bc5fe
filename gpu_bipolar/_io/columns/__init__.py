"""The one rule for the columns of a table.

An option decides first, then the ids that are known already, then the names, and then the position.
Row numbers come last. Where two readings are plausible, the error names the option that settles it.
A column that is left out, and could change the meaning, gets a warning.
"""

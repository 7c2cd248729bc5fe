"""The choices of `detect`: which layers count, at which scale, and how sure the result is."""

"""Readers: from whatever the user gives to a `Network`."""

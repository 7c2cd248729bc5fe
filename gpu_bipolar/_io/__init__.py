"""Readers. Every input takes two steps.

`opener.open_input` turns any file, URL or object into a table, a matrix or an edge list.
A module of `roles` then says what that means as a network, features, labels, groups or nodes.
"""

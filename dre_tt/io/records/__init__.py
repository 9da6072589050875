"""Recorded data in a file, read as a table with named columns.

Read `table` for how the cells of a file become columns, `stamps` for the ways in which a time may be written, and
`roles` for which column is the time, an output or an input.
"""

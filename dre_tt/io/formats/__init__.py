"""A reader for each kind of file.

`entry` opens a file, packed or not, and `containers` chooses its reader. Each returns what `variables` defines. `text`
reads tables of `numerals`, and `tables` decides what such a table means.
"""

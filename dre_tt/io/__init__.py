"""Users' files in, and controllers out.

`reader` builds a problem from a file or a folder. It finds the variables through `sources`, and tells which is which
through `names`. `records` reads recorded data, and `saved` our own files. `formats` has a reader for each kind of file,
and `export` writes for other programs.
"""

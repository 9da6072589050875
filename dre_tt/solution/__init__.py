"""The result of a solve, and its file.

Read `solution`. It holds a `history`: the `gain` in time, and one of the `sources` of P. `forms` gives costs and
variances with their errors, and `sampling` puts P on the grid. `archive` writes and reads files, and `upgrade` opens
those of earlier versions.
"""

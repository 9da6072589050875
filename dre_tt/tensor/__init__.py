"""Low-rank forms.

`tucker` holds P at all times, `truncate` lowers its ranks, and `collect` does that while the slices still arrive.
`lowrank` holds a trajectory. `quantised` and `ttpy` convert to ttpy's trains.
"""

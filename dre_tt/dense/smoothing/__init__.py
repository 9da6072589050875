"""The Kalman filter and smoother of a small discrete system.

`rows` holds the system and its readings. Read `smoother` next: it cuts a record into segments, and runs a filter
forwards over them and a smoother back. `in_matrices` does that for one segment in the usual way, and `in_square_roots`
where that would lose digits. `in_many_digits` is the last resort for a short record.
"""

"""What is done with an optimal feedback.

`tracking` adds a feed-forward for a `target`, and `simulation` runs the `closed_loop`. `open_loop` finds one optimal
input without any feedback. Both of these return a `trajectory`.
"""

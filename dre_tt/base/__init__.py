"""What every layer needs: arrays, errors, reports, limits, threads and safe files.

Read `accuracy` first, which holds the accuracy contract. `convert` checks what users pass, `report` and `progress` tell
what a solver did, and `clock` says what an eigenvalue means in continuous and in discrete time.
"""

"""Model reduction by balancing, as a client of the Riccati solver.

`gramians` finds a Gramian as the solution of a Riccati equation without inputs. `truncation` balances two such
matrices against each other, and keeps the states that matter in both.
"""

"""The matrices and weights as the user gives them, checked once.

Read `problem`. `shapes`, `weights`, `stacks` and `systems` take the forms in which arguments may come. `functions`
turns a function of t into a short sum, by `fitting` its `value_spaces`. `folding` removes the constraints of a singular
E from the cost, and `at_one_time` holds the matrices at one time.
"""

"""A controller that can be built, from sensors to actuators, and its test on any plant.

`design` joins a regulator and a Kalman filter into the `Compensator` of `compensator`. `poles` finds the poles of its
loop with a plant. `simulation` runs that loop, or any other law, with the help of `running` for a small plant.
"""

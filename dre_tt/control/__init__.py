"""From P(t) to a controlled system: tracking, simulation and the open-loop problem."""

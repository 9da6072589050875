"""Keeps the released import path `dre_tt.newton.system`. The method itself is in `dre_tt.spacetime`."""

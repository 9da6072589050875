"""Controllers for other programs.

`gains` writes tables, and a C `header`, at the times that `knots` chooses. `python_control` builds a system of that
library.
"""

from . import models
from .problem import Problem
from .solve import *
from .errors import *
from .solution import load
from .linalg.solvers import *
__version__="0.1.0"
from .newton.amen import SparseAmen
from .newton.ttpy_amen import TtpyAmen

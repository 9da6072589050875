"""The models of Breiten, Dolgov and Stoll at any mesh size, and a few more.

`points` is the number of unknowns along one side: 17, 33, 65 and 129 give the paper's four meshes.

>>> model = heat(17)
>>> model.problem
Problem(n=289, m=5, p=9, t_final=10)
>>> problems, prolongations = hierarchy(heat, [9, 17])
>>> prolongations[0].shape
(289, 81)
"""

from .convection import convection_diffusion
from .flow import Flow, oseen
from .heat import boundary_control, heat, heat_1d, heat_3d, twelve_patches
from .model import Model, hierarchy, prolongation
from .stirring import stirred
from .structure import string

__all__ = [
    "Flow",
    "Model",
    "boundary_control",
    "convection_diffusion",
    "heat",
    "heat_1d",
    "heat_3d",
    "hierarchy",
    "oseen",
    "prolongation",
    "stirred",
    "string",
    "twelve_patches",
]

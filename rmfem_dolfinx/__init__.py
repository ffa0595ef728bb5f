from mpi4py import MPI
from ._solver import SolveError
from .adaptivity.loop import AdaptResult, adapt
from .adaptivity.marking import mark
from .diffusion import Diffusion
from .ensemble import Ensemble, solve_ensemble
from .estimation.calibrated import estimate_error
from .estimation.classical import babuska_rheinboldt_estimate, residual_estimate, zz_estimate
from .estimation.estimate import ErrorEstimate
from .estimation.paper import eta1, eta2
from .mesh.domain import Domain
from .mesh.random_mesh import RandomMesh
from .mesh.reading import read_mesh
from .mesh.refinement import refine

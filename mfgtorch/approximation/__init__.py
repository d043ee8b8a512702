"""Function approximation: polynomials, splines, radial bases, meshes and least squares."""

from mfgtorch.approximation.axes import Axis, Levels, ShiftedLevels, Stretched
from mfgtorch.approximation.axis_maps import AxisMap, adjoint_along, apply_along
from mfgtorch.approximation.basis import Basis, Jet
from mfgtorch.approximation.exponential import Exponential, fit_exponential
from mfgtorch.approximation.footprint import Footprint, Rungs
from mfgtorch.approximation.kernels import MARGIN, Sharpening, kernel, smoothing_map
from mfgtorch.approximation.landing import gauss_hermite
from mfgtorch.approximation.mesh import Mesh, along_axes, cartesian, cubic_weights
from mfgtorch.approximation.mesh_function import LayeredFunction, MeshFunction
from mfgtorch.approximation.mesh_tables import MeshTables, edges_of
from mfgtorch.approximation.network import Network, affine_fit, soap, standardising
from mfgtorch.approximation.placement import place_rbfs
from mfgtorch.approximation.potential import potential
from mfgtorch.approximation.regression import NormalEquations, Regression, least_squares
from mfgtorch.approximation.selection import select_basis, slight_misfit
from mfgtorch.approximation.shrinkage import Evidence, GroupedRegression, NoisyFit, noise_traces
from mfgtorch.approximation.splines import over_time
from mfgtorch.approximation.tabulated import TabulatedValue
from mfgtorch.approximation.value import FittedValue, ValueModel

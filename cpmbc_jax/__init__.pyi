"""The lazily loaded names, for editors and type checkers."""

from . import plots as plots
from ._ecm.densities import log_density as log_density
from ._ecm.densities import log_joint as log_joint
from ._ecm.densities import sample as sample
from ._ecm.loop import Status as Status
from ._ecm.solve import SolveInfo as SolveInfo
from ._ecm.solve import solve as solve
from ._ecm.starts import random_starts as random_starts
from ._ecm.state import Mixture as Mixture
from ._ecm.state import Statistics as Statistics
from ._ecm.steps import constrain as constrain
from ._ecm.steps import e_step as e_step
from ._ecm.steps import ecm_step as ecm_step
from ._ecm.steps import m_step as m_step
from ._models.base import CovarianceModel as CovarianceModel
from ._models.eigenratio import EigenRatio as EigenRatio
from ._models.grouped import GroupedCPC as GroupedCPC
from ._models.grouped import GroupedProportional as GroupedProportional
from ._models.parsimonious import CLASSICAL_NAMES as CLASSICAL_NAMES
from ._models.parsimonious import Parsimonious as Parsimonious
from ._numerics.truncation import optimal_truncation as optimal_truncation
from ._results.discriminant import Discriminant as Discriminant
from ._results.distribution import Distribution as Distribution
from ._results.fit import Fit as Fit
from ._results.loading import load as load
from ._results.selection import Selection as Selection
from ._search.multistart import multistart as multistart
from ._tables.bundled import dataset as dataset
from ._tasks.bootstrapping import bootstrap_test as bootstrap_test
from ._tasks.classifying import discriminant as discriminant
from ._tasks.clustering import cluster as cluster
from ._tasks.covariance_classes import classify_covariances as classify_covariances
from ._tasks.estimators import ConstrainedDiscriminant as ConstrainedDiscriminant
from ._tasks.estimators import ConstrainedMixture as ConstrainedMixture
from ._tasks.fitting import fit as fit
from ._tasks.fitting import sweep as sweep
from ._tasks.fitting_many import fit_many as fit_many
from ._tasks.selecting import select as select
from ._tasks.simulation import overlap as overlap
from ._tasks.simulation import simulate as simulate
from ._tasks.trim_curves import trim_curves as trim_curves
from ._tasks.tuning import tune as tune
from ._warnings import FitWarning as FitWarning

__version__: str

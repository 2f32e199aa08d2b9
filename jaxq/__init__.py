"""Differentiable queueing theory on JAX. Importing it switches JAX to double precision.

Make a model, such as `MMc`, `ErlangA`, `MG1`, `GIGc`, `TimeVaryingMMc` or `Workflow`, and call one of its measures,
such as `mean_wait()` or `wait_quantile(0.95)`. Times come from a distribution, such as `from_scv`, `LogNormal` or
`Empirical`. Any function of those measures can then go into `minimize`, `solve`, `fewest_servers`, `sweep` or
`sensitivity`. `fit` matches a model to a dashboard, and `global_sensitivity` and `scenarios` take inputs that are known
only roughly. `simulate` checks a model, and `replay` runs recorded customers. To start from a file, use `read_log` and
`plan`, or `read_counts` and `staff`. `help` describes each of them, and the results that they return.
"""

from . import _interrupts as _interrupts
from . import approx, extend
from ._core.scenarios import ScenarioWarning
from ._core.signatures import tidy_signatures as _tidy_signatures
from ._jax.precision import enable_double_precision as _enable_double_precision
from ._jax.releasing import release_programs_in_time as _release_programs_in_time
from ._moved import keep_old_modules as _keep_old_modules
from .analysis.estimate import EstimateWarning, estimate
from .analysis.fit import fit
from .analysis.global_sensitivity import global_sensitivity
from .analysis.minimize import minimize
from .analysis.samples import sample_quantile, tail_mean
from .analysis.scenarios import scenarios
from .analysis.sensitivity import sensitivity
from .analysis.solve import solve
from .analysis.sweep import sweep
from .analysis.whole import allocate_servers, fewest_servers
from .distributions.base import Distribution
from .distributions.batch import Batch
from .distributions.coxian import Coxian
from .distributions.empirical import Empirical
from .distributions.fits import from_moments, from_scv
from .distributions.from_scipy import from_scipy
from .distributions.gamma import Deterministic, Erlang, Exponential, Gamma
from .distributions.hyperexponential import HyperExponential
from .distributions.lognormal import LogNormal
from .distributions.mixture import Mixture
from .distributions.pareto import Pareto
from .distributions.phase_type import PhaseType
from .distributions.shifted import Shifted
from .distributions.streams import MAP, MMPP
from .distributions.three_moment import ThreeMoment
from .distributions.tweedie import InverseGaussian
from .distributions.uniform import Uniform
from .distributions.weibull import Weibull
from .networks._approximation import ApproximationWarning
from .networks.closed import ClosedNetwork
from .networks.line import ProductionLine
from .networks.multiclass import MulticlassNetwork
from .networks.open import OpenNetwork
from .networks.steps import Choice, Parallel, Series, Station
from .networks.workflow import Workflow
from .planning.cache import cache_compilations
from .planning.logs.counts import read_counts
from .planning.logs.log import read_log
from .planning.observation import estimate_mean_in_system
from .planning.plan import plan
from .planning.service_rate import optimal_service_rate
from .planning.staff import staff
from .queues.batch import BatchMG1
from .queues.breakdown import BreakdownMG1
from .queues.erlang_a import ErlangA
from .queues.finite_source import FiniteSourceMG1
from .queues.gig1 import GIG1
from .queues.gigc import GIGc
from .queues.gim1 import GIM1
from .queues.gimc import GIMc
from .queues.impatient import ImpatientMMc
from .queues.mg1 import MG1
from .queues.mg1k import MG1K
from .queues.mmc import MMc
from .queues.mmck import MMcK
from .queues.multiclass import MulticlassQueue
from .queues.priority import PriorityMG1
from .queues.priority_mmc import PriorityMMc
from .queues.processor_sharing import ProcessorSharing
from .queues.state_dependent import StateDependentQueue
from .queues.threshold import ThresholdMG1
from .queues.time_varying_mg1 import TimeVaryingMG1
from .queues.time_varying_mgc import TimeVaryingMGc
from .queues.time_varying_mmc import TimeVaryingMMc
from .queues.vacation import VacationMG1
from .simulation.replay import replay
from .simulation.simulate import simulate

_enable_double_precision()
_release_programs_in_time()
_keep_old_modules()
_tidy_signatures([*globals().values(), *vars(approx).values(), *vars(extend).values()])

__version__ = "0.1.0"

__all__ = [
    "GIG1",
    "GIM1",
    "MAP",
    "MG1",
    "MG1K",
    "MMPP",
    "ApproximationWarning",
    "Batch",
    "BatchMG1",
    "BreakdownMG1",
    "Choice",
    "ClosedNetwork",
    "Coxian",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Erlang",
    "ErlangA",
    "EstimateWarning",
    "Exponential",
    "FiniteSourceMG1",
    "GIGc",
    "GIMc",
    "Gamma",
    "HyperExponential",
    "ImpatientMMc",
    "InverseGaussian",
    "LogNormal",
    "MMc",
    "MMcK",
    "Mixture",
    "MulticlassNetwork",
    "MulticlassQueue",
    "OpenNetwork",
    "Parallel",
    "Pareto",
    "PhaseType",
    "PriorityMG1",
    "PriorityMMc",
    "ProcessorSharing",
    "ProductionLine",
    "ScenarioWarning",
    "Series",
    "Shifted",
    "StateDependentQueue",
    "Station",
    "ThreeMoment",
    "ThresholdMG1",
    "TimeVaryingMG1",
    "TimeVaryingMGc",
    "TimeVaryingMMc",
    "Uniform",
    "VacationMG1",
    "Weibull",
    "Workflow",
    "allocate_servers",
    "approx",
    "cache_compilations",
    "estimate",
    "estimate_mean_in_system",
    "extend",
    "fewest_servers",
    "fit",
    "from_moments",
    "from_scipy",
    "from_scv",
    "global_sensitivity",
    "minimize",
    "optimal_service_rate",
    "plan",
    "read_counts",
    "read_log",
    "replay",
    "sample_quantile",
    "scenarios",
    "sensitivity",
    "simulate",
    "solve",
    "staff",
    "sweep",
    "tail_mean",
]

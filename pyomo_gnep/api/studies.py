"""The public functions that are built on a solve: mixed equilibria, the best equilibrium and sensitivities.

Each checks its arguments, runs a method from `pyomo_gnep.studies`, and returns the answer in the user's terms.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.numerics import numerical_settings
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.parameters.parametric import ParametricModel, require_parameter
from pyomo_gnep.modeling.reading.reader import read
from pyomo_gnep.modeling.reading.upper_objective import as_decisions, as_objective
from pyomo_gnep.modeling.values.loading import load
from pyomo_gnep.options import Options, documents_options
from pyomo_gnep.reports.best_outcome import best_result
from pyomo_gnep.reports.log import Log
from pyomo_gnep.reports.messages import no_derivative_message
from pyomo_gnep.reports.mixed_outcome import mixed_result
from pyomo_gnep.results import BestResult, MixedResult
from pyomo_gnep.search.launch import rosen_weights, start_search
from pyomo_gnep.studies.best.leader import find_best_equilibrium
from pyomo_gnep.studies.best.search import Study
from pyomo_gnep.studies.derivatives import Quantities, flattened
from pyomo_gnep.studies.mixed.sampling import Sampling
from pyomo_gnep.studies.mixed.search import mixed_sources, require_mixable, run_mixed
from pyomo_gnep.studies.sensitivity import SensitivitySystem

from .solving import certify_point


@documents_options
def find_mixed_equilibrium(game_or_model: Game | BlockData, **options: object) -> MixedResult:
    """Search for an equilibrium in which each player draws from a few strategies, and certify it.

    Parameters
    ----------
    game_or_model : Pyomo model or game
        No constraint may couple its players. A model is left as it is.
    **options
        Those below, as for `solve`, but not `pure`, `proof` or `method`. None stands for the default.

    Returns
    -------
    MixedResult
        Its `status` says what is known. A pure equilibrium is returned as one with a single strategy for each player.

    Other Parameters
    ----------------
    {options}

    Raises
    ------
    ModelError, ValueError
        As for `solve`, and if a constraint or a market couples the players.

    Examples
    --------
    One player chases another along [0, 1].

    >>> pursuit = pyomo_gnep.QuadraticGame([1, 1], M=[[2, -2], [2, -2]], d=[0, 0], lb=0, ub=1)
    >>> result = pyomo_gnep.find_mixed_equilibrium(pursuit)
    >>> print(result.status, [len(player.support) for player in result.players])
    equilibrium [1, 2]
    """
    parsed = Options.parse(options)
    clock = Clock(parsed.time_limit)
    with numerical_settings(), Log(parsed) as log:
        game, reading = read(game_or_model)
        require_mixable(game, parsed)
        with start_search(game, reading, replace(parsed, equilibrium="any", weights=None), clock, log) as driver:
            sampling = Sampling(driver.search)
            chosen = mixed_sources(driver.search.traits, sampling)
            log.begin(game, [source.name for source in chosen])
            reason = run_mixed(driver, chosen, sampling)
        result = mixed_result(game, driver, sampling, reason)
        log.write(f"{result.status}: {result.message}")
    return result


@documents_options
def optimize_equilibrium(
    model: BlockData,
    objective: Node,
    sense: object = None,
    decisions: VarData | Iterable[VarData] = (),
    **options: object,
) -> BestResult:
    """Search for the equilibrium that is best for an objective, and for the decisions that lead to it.

    Parameters
    ----------
    model : Pyomo model
        It receives the point, and its decisions stay fixed, at the chosen values.
    objective : Pyomo expression
        In the players' variables, the prices and the decisions.
    sense : minimize or maximize, optional
        By default it is minimised, unless it is an Objective, which has a sense of its own.
    decisions : Var or list of Var, optional
        Fixed variables that a leader sets within their bounds. Of the followers' equilibria, it gets the best.
    **options
        Those below, as for `solve`, but not `proof`, `method` or `alpha`. None stands for the default.

    Returns
    -------
    BestResult
        It has a point only if that is a certified equilibrium. Its `is_optimal` is true only with a proof.

    Other Parameters
    ----------------
    {options}

    Raises
    ------
    ModelError, ValueError
        As for `solve`, and if the objective cannot be read or a decision is not a fixed Var.

    Examples
    --------
    The tax on a duopoly that raises the most revenue.

    >>> m = pyo.ConcreteModel()
    >>> m.tax = pyo.Var(bounds=(0, 12))
    >>> m.tax.fix(0)
    >>> m.firm = pyo.Block([0, 1])
    >>> for firm in m.firm.values():
    ...     firm.q = pyo.Var(bounds=(0, None))
    >>> total = sum(m.firm[:].q)
    >>> for firm in m.firm.values():
    ...     firm.profit = pyo.Objective(expr=(12 - total - m.tax) * firm.q, sense=pyo.maximize)
    >>> best = pyomo_gnep.optimize_equilibrium(m, m.tax * total, pyo.maximize, decisions=[m.tax])
    >>> round(m.tax.value, 6), round(best.objective, 6), best.is_optimal
    (6.0, 24.0, True)
    """
    parsed = Options.parse(options)
    for name in ("proof", "method", "alpha"):
        if getattr(parsed, name) != getattr(Options, name):
            raise ValueError(f"The search for the best equilibrium has no use for the option {name}. Leave it out.")
    _require_model(model)
    clock = Clock(parsed.time_limit)
    upper_objective, variables = as_objective(objective, sense), as_decisions(model, decisions)
    with numerical_settings(), Log(parsed) as log:
        study = Study(model, upper_objective, parsed, clock, log)
        best = find_best_equilibrium(study, variables)
        result = best_result(study, best, variables)
        log.write(f"{result.status}: {result.message}")
    if parsed.load_solutions and result.x is not None:
        for variable, value in zip(variables, best.decisions.tolist()):
            variable.set_value(value, skip_validation=True)
        load(best.outcome.reading, result)
    return result


def sensitivity(
    model: BlockData,
    parameter: Node | Iterable[Node],
    of: Node | Iterable[Node] | None = None,
    *,
    weights: Mapping[str, float] | Sequence[float] | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    global_solver: str | None = None,
) -> ComponentMap:
    """Differentiate the equilibrium that a model holds with respect to a parameter.

    Integers are fixed at their values. A variational equilibrium is taken to stay one.

    Parameters
    ----------
    model : Pyomo model
        It is left as it is.
    parameter : mutable Param or fixed Var, or a list of these
        It may be indexed.
    of : list of Vars, expressions, Objectives and Constraints, optional
        What to differentiate. A Constraint stands for its dual. The default is every free variable, defined variables
        and markets' prices included.
    weights, tol, time_limit, global_solver : optional
        Those that the model was solved with.

    Returns
    -------
    ComponentMap
        The derivative of each. For a list or an indexed parameter, it maps each parameter to such a ComponentMap.

    Raises
    ------
    ModelError
        If the point is no equilibrium, or lies at a kink, or if a derivative is not unique. The message says which.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.cost = pyo.Param(initialize=3, mutable=True)
    >>> m.a, m.b = pyo.Block(), pyo.Block()
    >>> m.a.q, m.b.q = pyo.Var(), pyo.Var()
    >>> m.a.profit = pyo.Objective(expr=(12 - m.a.q - m.b.q - m.cost) * m.a.q, sense=pyo.maximize)
    >>> m.b.profit = pyo.Objective(expr=(12 - m.a.q - m.b.q) * m.b.q, sense=pyo.maximize)
    >>> result = pyomo_gnep.solve(m)
    >>> derivatives = pyomo_gnep.sensitivity(m, m.cost)
    >>> round(derivatives[m.a.q], 6), round(derivatives[m.b.q], 6)
    (-0.666667, 0.333333)
    >>> round(pyomo_gnep.sensitivity(m, m.cost, of=[m.b.profit])[m.b.profit], 6)
    3.333333
    """
    options = Options.parse({"weights": weights, "tol": tol, "time_limit": time_limit, "global_solver": global_solver})
    _require_model(model)
    parameters = list(flattened(parameter))
    for member in parameters:
        require_parameter(model, member)
    with numerical_settings():
        parametric = ParametricModel(model)
        reading = parametric.base_reading
        certifier, verdict, _, _ = certify_point(reading.game, reading, None, options)
        if not verdict.is_equilibrium:
            raise ModelError(no_derivative_message(verdict))
        certifier.clock.allow(np.inf)  # The time limit applies only to the certificate.
        system = SensitivitySystem(certifier, verdict, rosen_weights(reading.game, options))
        quantities = None if of is None else Quantities(system, reading, list(flattened(of)))
        if quantities is None:
            system.require_isolated()
        by_parameter = ComponentMap()
        for member, change in zip(parameters, system.changes(parametric, parameters)):
            if quantities is None:
                pairs = [(reading.variables[i], float(change.variables[i])) for i in reading.game.labels.order.tolist()]
                pairs += zip(reading.defined.variables, (change.defined + 0.0).tolist())
            else:
                pairs = list(zip(quantities.quantities, quantities.derivatives(change, member).tolist()))
            by_parameter[member] = ComponentMap(pairs)
    return by_parameter[parameter] if len(parameters) == 1 and parameters[0] is parameter else by_parameter


def _require_model(model: BlockData) -> None:
    if isinstance(model, Game):
        raise ModelError("This study needs the variables of a Pyomo model. Pass game.to_pyomo().")

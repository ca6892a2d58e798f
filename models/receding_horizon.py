"""Three controllers share one plant with six states, and each plans ten steps ahead: predictive control as a game.

Each moves one input and cares most about one output. Limits on the outputs are shared, and soft. At every step only the
state, the last inputs and the targets change, so the persistent solver does not read the model again.
The data are invented.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_gnep  # noqa: F401

AGENTS, STATES, HORIZON = 3, 6, 10
MOVE_WEIGHT, LARGEST_MOVE, LARGEST_INPUT, LARGEST_OUTPUT = 0.5, 0.3, 1.5, 1.0
SLACK_PRICE = 100.0


def plant(seed=0):
    """A stable x' = Ax + Bu, y = Cx whose steady gain is near the identity; and each agent's weights on the outputs."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(STATES, STATES)), rng.normal(size=(STATES, AGENTS))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    gain = np.eye(AGENTS) + 0.2 * rng.normal(size=(AGENTS, AGENTS))
    return A, B, gain @ np.linalg.pinv(np.linalg.solve(np.eye(STATES) - A, B)), 0.5 + 0.5 * np.eye(AGENTS)


def build(A, B, C, weights):
    m, I, S, T = pyo.ConcreteModel("Receding horizon"), range(AGENTS), range(STATES), range(HORIZON)  # noqa: E741
    m.measured = pyo.Param(S, initialize=0.0, mutable=True)
    m.last_input = pyo.Param(I, initialize=0.0, mutable=True)
    m.target = pyo.Param(I, initialize=0.0, mutable=True)
    m.agent = pyo.Block(I)
    for i, agent in m.agent.items():
        agent.move = pyo.Var(T, bounds=(-LARGEST_MOVE, LARGEST_MOVE))
        agent.slack = pyo.Var(within=pyo.NonNegativeReals)
        agent.input = pyo.Expression(T, rule=lambda a, t, i=i: m.last_input[i] + sum(a.move[s] for s in range(t + 1)))
        agent.limit = pyo.Constraint(T, rule=lambda a, t: (-LARGEST_INPUT, a.input[t], LARGEST_INPUT))
    m.state = pyo.Var(T, S)  # after each step; no agent owns it, so each sees its effect on it

    @m.Constraint(T, S)
    def dynamics(m, t, s):
        before = [m.state[t - 1, r] if t else m.measured[r] for r in S]
        return m.state[t, s] == A[s] @ before + B[s] @ [m.agent[i].input[t] for i in I]

    m.output = pyo.Expression(T, I, rule=lambda m, t, j: C[j] @ [m.state[t, s] for s in S])
    m.slack = pyo.Expression(expr=sum(m.agent[:].slack))
    m.high = pyo.Constraint(T, I, rule=lambda m, t, j: m.output[t, j] - m.slack <= LARGEST_OUTPUT)
    m.low = pyo.Constraint(T, I, rule=lambda m, t, j: m.output[t, j] + m.slack >= -LARGEST_OUTPUT)
    m.error = pyo.Expression(I, rule=lambda m, j: sum((m.output[t, j] - m.target[j]) ** 2 for t in T))
    for i, agent in m.agent.items():
        effort = MOVE_WEIGHT * sum(move**2 for move in agent.move.values()) + agent.slack**2
        agent.cost = pyo.Objective(expr=(weights[i] @ list(m.error.values()) + effort) / 2 + SLACK_PRICE * agent.slack)
    return m


def targets(step):
    """They change every fifteen steps, and one of them lies beyond the limit."""
    return np.roll([1.2, -0.5, 0.3], step // 15)


def controller(model, solver):
    def inputs(state, last_input, target):
        model.measured.store_values(dict(enumerate(state.tolist())))
        model.last_input.store_values(dict(enumerate(last_input.tolist())))
        model.target.store_values(dict(enumerate(target.tolist())))
        pyo.assert_optimal_termination(solver.solve(model, equilibrium="variational"))
        return last_input + [agent.move[0].value for agent in model.agent.values()]

    return inputs


def closed_loop(A, B, C, control, steps):
    """The outputs after each step."""
    state, inputs, outputs = np.zeros(STATES), np.zeros(AGENTS), []
    for step in range(steps):
        inputs = control(state, inputs, targets(step))
        state = A @ state + B @ inputs
        outputs.append(C @ state)
    return np.array(outputs)


if __name__ == "__main__":
    A, B, C, weights = plant()
    model, solver = build(A, B, C, weights), pyo.SolverFactory("gnep_dc_persistent")
    outputs = closed_loop(A, B, C, controller(model, solver), 30)
    for step in range(4, 30, 5):
        print(f"step {step + 1}: targets {targets(step)}, outputs {outputs[step].round(3)}")
    print(solver.solve(model).game)

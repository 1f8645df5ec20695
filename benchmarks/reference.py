"""The two convex ready-made games again in NumPy alone, and their answers without our solver.

Benchmarks and tests measure a solver's `error` against these answers, and the peers are built from
these models. A *model* is a `Rendezvous` or a `Market`. For a flat x, and an `index` that selects
some scenarios, both have these members.

    size, lower, upper, start       The number of variables, their bounds, and a first x.
    gradient(x)                     The mean pseudogradient.
    gradient_jacobian(x)            Its Jacobian.
    constraints(x, index)           The constraints' values, with a leading axis of scenarios.
    constraint_jacobian(x, index)   The Jacobian of those values, once they are flattened.
    constraint_hessian(mu)          The Hessian of their sum, weighted by the multipliers mu.
"""

import numpy as np

TARGET = 1e-6  # The `error` that every solver must reach.

# The market game's numbers. A price is (demand / total sales) ** (1 / ELASTICITY).
FIRMS = 5
ELASTICITY = 1.1
_LINES = 3
_COMPLEX_STEP = 1e-30

# The interior-point method's settings.
_MOST_STEPS = 300
_FIRST_GAP = 1e-2  # Each slack times its multiplier at the start, and also the least first slack.
_CENTRING = 0.2  # A step aims at this part of the mean of those products.
_LEAST_TARGET = 1e-16
_FRACTION_TO_BOUNDARY = 0.95
_FINAL_RESIDUAL = 1e-11
_FINAL_GAP = 1e-15


class Rendezvous:
    """`sg.games.rendezvous`, in the controls x of both craft.

    The game's potential is x' hessian x / 2 + linear' x. In scenario s, the gap between the craft
    after step t is `offset[s] + gap_jacobian[t] @ x`. Each step has three constraints: both
    coordinates of the gap are at most `limit[s]`, and its length is at most one.
    """

    def __init__(self, scenarios, dt=0.1, horizon=5):
        state_cost = np.asarray(scenarios["Q"])
        position = np.asarray(scenarios["position"])
        self.count = len(state_cost)
        self.size = 4 * horizon
        self.offset = position[:, 0] - position[:, 1]
        self.limit = np.asarray(scenarios["b"])
        self.lower = np.full(self.size, -1.0)
        self.upper = np.full(self.size, 1.0)
        self.start = np.zeros(self.size)

        response = _state_jacobian(dt, horizon)
        position_response = response[1:, ::2]
        self.gap_jacobian = np.concatenate([position_response, -position_response], axis=2)

        self.hessian = np.zeros((self.size, self.size))
        self.linear = np.zeros(self.size)
        for i, controls in enumerate((slice(0, 2 * horizon), slice(2 * horizon, None))):
            hessians = response.transpose(0, 2, 1) @ state_cost[:, i].mean(0) @ response
            self.hessian[controls, controls] = (hessians.sum(0) + np.eye(2 * horizon)) / horizon
            # With no controls a craft stays where it starts. This is the mean of Q s for that s.
            at_rest = np.einsum("sab,sb->a", state_cost[:, i, :, ::2], position[:, i]) / self.count
            self.linear[controls] = at_rest @ response.sum(0) / horizon

    def gradient(self, x):
        return self.hessian @ x + self.linear

    def gradient_jacobian(self, x):
        return self.hessian

    def constraints(self, x, index=slice(None)):
        gap = self.offset[index, None] + self.gap_jacobian @ x
        ball = np.einsum("stk,stk->st", gap, gap)[:, :, None] - 1
        return np.concatenate([gap - self.limit[index, None], ball], 2).reshape(len(gap), -1)

    def constraint_jacobian(self, x, index):
        gap = self.offset[index, None] + self.gap_jacobian @ x
        of_ball = 2 * np.einsum("stk,tkn->stn", gap, self.gap_jacobian)[:, :, None]
        of_gap = np.broadcast_to(self.gap_jacobian, (len(gap), *self.gap_jacobian.shape))
        return np.concatenate([of_gap, of_ball], 2).reshape(-1, self.size)

    def constraint_hessian(self, multipliers):
        jacobian = self.gap_jacobian
        on_ball = multipliers.reshape(-1, len(jacobian), 3)[:, :, 2].sum(0)
        return 2 * np.einsum("t,tkn,tkm->nm", on_ball, jacobian, jacobian, optimize=True)


def _state_jacobian(dt, horizon):
    """The derivative of (px, vx, py, vy) in a craft's flat controls, at times 0 to `horizon`."""
    steps_since = np.arange(horizon + 1)[:, None] - np.arange(horizon)
    position = dt**2 * (steps_since - 0.5)
    velocity = np.full(steps_since.shape, dt)
    along_one_axis = np.stack([position, velocity], 1) * (steps_since > 0)[:, None]
    return np.einsum("tks,ab->taksb", along_one_axis, np.eye(2)).reshape(horizon + 1, 4, -1)


class Market:
    """`sg.games.market`, in each firm's sales in each market.

    The mean cost depends on the scenarios only through two averages: `level`, which is each
    market's price at total sales of one, and `unit_cost`.
    """

    def __init__(self, scenarios):
        self.level = (np.asarray(scenarios["demand"]) ** (1 / ELASTICITY)).mean(0)
        self.unit_cost = np.asarray(scenarios["unit_cost"]).mean(0)
        self.count = len(scenarios["load"])
        self.size = self.unit_cost.size
        self.load = np.asarray(scenarios["load"]).reshape(self.count, _LINES, self.size)
        self.capacity = 12.5 * self.size
        self.lower = np.full(self.size, 0.1)
        self.upper = np.full(self.size, 50.0)
        self.start = np.full(self.size, 5.0)

    def gradient(self, x):
        sales = x.reshape(FIRMS, -1)
        total = sales.sum(0)
        price = self.level * total ** (-1 / ELASTICITY)
        marginal_revenue = price * (1 - sales / (ELASTICITY * total))
        return (self.unit_cost + 0.2 * sales - marginal_revenue).ravel()

    def gradient_jacobian(self, x):
        steps = 1j * _COMPLEX_STEP * np.eye(self.size)  # The complex step is exact to rounding.
        return np.stack([self.gradient(x + step).imag for step in steps], 1) / _COMPLEX_STEP

    def constraints(self, x, index=slice(None)):
        return (self.load[index].reshape(-1, self.size) @ x).reshape(-1, _LINES) - self.capacity

    def constraint_jacobian(self, x, index):
        return self.load[index].reshape(-1, self.size)

    def constraint_hessian(self, multipliers):
        return 0.0


def generate_constraints(model, solve_on, tolerance=1e-9):
    """Solve by constraint generation, where `solve_on(index)` gives x for some of the scenarios.

    It starts from the first scenario. Each round adds the worst scenario of every violated
    constraint, until there is none to add.
    """
    index = np.zeros(1, int)
    while True:
        x = solve_on(index)
        values = model.constraints(x)
        new = np.setdiff1d(values.argmax(0)[values.max(0) > tolerance], index)
        if not len(new):
            return x
        index = np.union1d(index, new)


def answer(model):
    """The equilibrium, by a plain interior-point method, to a KKT residual of 1e-11."""
    return generate_constraints(model, lambda index: _interior_point(model, index), tolerance=1e-12)


def error(x, answer):
    """The one measure of accuracy: the largest error, relative to the answer if that exceeds 1."""
    return float(np.abs(np.asarray(x) - answer).max() / max(1, np.abs(answer).max()))


def _interior_point(model, index):
    """The equilibrium under the constraints of these scenarios. Bounds are constraints too."""
    x = model.start.copy()
    n = model.size

    def constraints(x):
        return np.r_[model.constraints(x, index).ravel(), model.lower - x, x - model.upper]

    slack = np.maximum(-constraints(x), _FIRST_GAP)
    multipliers = _FIRST_GAP / slack
    for _ in range(_MOST_STEPS):
        jacobian = np.vstack([model.constraint_jacobian(x, index), -np.eye(n), np.eye(n)])
        dual = model.gradient(x) + multipliers @ jacobian
        primal = constraints(x) + slack
        gap = slack * multipliers
        residual = max(np.abs(dual).max(), np.abs(primal).max())
        if residual < _FINAL_RESIDUAL and gap.max() < _FINAL_GAP:
            return x

        dx, d_slack, d_multipliers = _newton_step(
            hessian=model.gradient_jacobian(x) + model.constraint_hessian(multipliers[: -2 * n]),
            jacobian=jacobian,
            slack=slack,
            multipliers=multipliers,
            dual=dual,
            primal=primal,
            d_gap=max(_CENTRING * gap.mean(), _LEAST_TARGET) - gap,
        )
        largest_fall = max((-d_slack / slack).max(), (-d_multipliers / multipliers).max())
        step_length = _FRACTION_TO_BOUNDARY / max(largest_fall, _FRACTION_TO_BOUNDARY)
        x = x + step_length * dx
        slack = slack + step_length * d_slack
        multipliers = multipliers + step_length * d_multipliers
    raise RuntimeError("The reference solve did not converge.")


def _newton_step(*, hessian, jacobian, slack, multipliers, dual, primal, d_gap):
    """The changes of x, of the slacks s and of the multipliers mu that solve

        hessian dx + jacobian' dmu = -dual,   jacobian dx + ds = -primal,   mu ds + s dmu = d_gap.

    The slacks are eliminated, and so are the multipliers that are no larger than their slacks.
    Eliminating the others would lose digits.
    """
    n = len(dual)
    is_tight = multipliers > slack
    ratio = np.where(is_tight, 0, multipliers / slack)
    eliminated = np.where(is_tight, 0, (d_gap + multipliers * primal) / slack)
    matrix = np.block(
        [
            [hessian + (jacobian.T * ratio) @ jacobian, jacobian[is_tight].T],
            [jacobian[is_tight], -np.diag((slack / multipliers)[is_tight])],
        ]
    )
    right = np.r_[dual + eliminated @ jacobian, (primal + d_gap / multipliers)[is_tight]]
    step = -np.linalg.solve(matrix, right)

    dx = step[:n]
    d_slack = -primal - jacobian @ dx
    d_multipliers = (d_gap - multipliers * d_slack) / slack
    d_multipliers[is_tight] = step[n:]
    d_slack[is_tight] = ((d_gap - slack * d_multipliers) / multipliers)[is_tight]
    return dx, d_slack, d_multipliers

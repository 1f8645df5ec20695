"""The ready-made convex games again in NumPy alone, and their answers without our solver."""

import numpy as np

TARGET = 1e-6


class Rendezvous:
    """Costs u'Hu/2 + c'u. Step t's gap is `offset[s] + reach[t] @ u`."""

    def __init__(self, scenarios, dt=0.1, horizon=5):
        weight, position = np.asarray(scenarios["Q"]), np.asarray(scenarios["position"])
        self.count, self.size = len(weight), 4 * horizon
        self.offset, self.limit = position[:, 0] - position[:, 1], np.asarray(scenarios["b"])
        self.lower, self.upper = np.full(self.size, -1.0), np.full(self.size, 1.0)
        self.start = np.zeros(self.size)
        ago = np.arange(horizon + 1)[:, None] - np.arange(horizon)
        axis = np.stack([dt**2 * (ago - 0.5), dt + 0 * ago], 1) * (ago > 0)[:, None]
        response = np.einsum("tks,ab->taksb", axis, np.eye(2)).reshape(horizon + 1, 4, -1)
        self.reach = np.concatenate([response[1:, ::2], -response[1:, ::2]], axis=2)
        self.hessian, self.linear = np.zeros((self.size, self.size)), np.zeros(self.size)
        for i, own in enumerate((slice(0, 2 * horizon), slice(2 * horizon, None))):
            pull = np.einsum("sab,sb->a", weight[:, i, :, ::2], position[:, i]) / self.count
            curvature = (response.transpose(0, 2, 1) @ weight[:, i].mean(0) @ response).sum(0)
            self.hessian[own, own] = (curvature + np.eye(2 * horizon)) / horizon
            self.linear[own] = pull @ response.sum(0) / horizon

    def gradient(self, x):
        return self.hessian @ x + self.linear

    def gradient_jacobian(self, x):
        return self.hessian

    def constraints(self, x, index=slice(None)):
        gap = self.offset[index, None] + self.reach @ x
        ball = np.einsum("stk,stk->st", gap, gap)[:, :, None] - 1
        return np.concatenate([gap - self.limit[index, None], ball], 2).reshape(len(gap), -1)

    def row_jacobian(self, x, index):
        gap = self.offset[index, None] + self.reach @ x
        ball = 2 * np.einsum("stk,tkn->stn", gap, self.reach)[:, :, None]
        flat = np.broadcast_to(self.reach, (len(gap), *self.reach.shape))
        return np.concatenate([flat, ball], 2).reshape(-1, self.size)

    def row_curvature(self, multipliers):
        on_ball = multipliers.reshape(-1, len(self.reach), 3)[:, :, 2].sum(0)
        return 2 * np.einsum("t,tkn,tkm->nm", on_ball, self.reach, self.reach, optimize=True)


class Market:
    """The mean cost depends on the scenarios through two averages."""

    def __init__(self, scenarios):
        self.level = (np.asarray(scenarios["demand"]) ** (1 / 1.1)).mean(0)
        self.unit_cost = np.asarray(scenarios["unit_cost"]).mean(0)
        self.count, self.size = len(scenarios["load"]), self.unit_cost.size
        self.load = np.asarray(scenarios["load"]).reshape(self.count, 3, self.size)
        self.capacity = 12.5 * self.size
        self.lower, self.upper = np.full(self.size, 0.1), np.full(self.size, 50.0)
        self.start = np.full(self.size, 5.0)

    def gradient(self, x):
        sales = x.reshape(5, -1)
        total = sales.sum(0)
        price = self.level * total ** (-1 / 1.1)
        return (self.unit_cost + 0.2 * sales - price * (1 - sales / (1.1 * total))).ravel()

    def gradient_jacobian(self, x):
        steps = 1e-30j * np.eye(self.size)  # The complex step is exact to rounding.
        return np.stack([self.gradient(x + step).imag for step in steps], 1) / 1e-30

    def constraints(self, x, index=slice(None)):
        return (self.load[index].reshape(-1, self.size) @ x).reshape(-1, 3) - self.capacity

    def row_jacobian(self, x, index):
        return self.load[index].reshape(-1, self.size)

    def row_curvature(self, multipliers):
        return 0.0


def generate_constraints(model, solve_on, tolerance=1e-9):
    """Add each row's most violated scenario and solve again, until none is violated."""
    index = np.zeros(1, int)
    while True:
        x = solve_on(index)
        rows = model.constraints(x)
        new = np.setdiff1d(rows.argmax(0)[rows.max(0) > tolerance], index)
        if not len(new):
            return x
        index = np.union1d(index, new)


def answer(model):
    """The equilibrium, by a plain interior-point method, to a KKT residual of 1e-11."""
    return generate_constraints(model, lambda index: _interior_point(model, index), 1e-12)


def error(x, answer):
    """The one measure of accuracy: the largest error, relative to the answer if that exceeds 1."""
    return float(np.abs(np.asarray(x) - answer).max() / max(1, np.abs(answer).max()))


def _interior_point(model, index):
    x, n = model.start.copy(), model.size

    def rows_at(x):
        return np.concatenate(
            [model.constraints(x, index).ravel(), model.lower - x, x - model.upper]
        )

    slack = np.maximum(-rows_at(x), 1e-2)
    multipliers = 1e-2 / slack
    for _ in range(300):
        jacobian = np.vstack([model.row_jacobian(x, index), -np.eye(n), np.eye(n)])
        dual, primal = model.gradient(x) + multipliers @ jacobian, rows_at(x) + slack
        gap = slack * multipliers
        if max(np.abs(dual).max(), np.abs(primal).max()) < 1e-11 and gap.max() < 1e-15:
            return x
        target = max(0.2 * gap.mean(), 1e-16) - gap
        kept = multipliers > slack  # Eliminating these rows would lose digits.
        ratio = np.where(kept, 0, multipliers / slack)
        known = np.where(kept, 0, (target + multipliers * primal) / slack)
        curvature = model.gradient_jacobian(x) + model.row_curvature(multipliers[: -2 * n])
        matrix = np.block(
            [
                [curvature + (jacobian.T * ratio) @ jacobian, jacobian[kept].T],
                [jacobian[kept], -np.diag((slack / multipliers)[kept])],
            ]
        )
        right = np.concatenate([dual + known @ jacobian, (primal + target / multipliers)[kept]])
        step = -np.linalg.solve(matrix, right)
        d_slack = -primal - jacobian @ step[:n]
        d_multipliers = (target - multipliers * d_slack) / slack
        d_multipliers[kept] = step[n:]
        d_slack[kept] = ((target - slack * d_multipliers) / multipliers)[kept]
        fall = max((-d_slack / slack).max(), (-d_multipliers / multipliers).max())
        length = 0.95 / max(fall, 0.95)
        x, slack = x + length * step[:n], slack + length * d_slack
        multipliers = multipliers + length * d_multipliers
    raise RuntimeError("The reference solve did not converge.")

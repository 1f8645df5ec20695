"""Time the same jitted solves on an accelerator and on its host's CPU, and compare their answers.

    python -m benchmarks.accelerator

It needs no peer, so it runs wherever JAX does.
"""

import jax
import numpy as np

import sgadmm_jax as sg

from .batches import Layer
from .harness import medians, timed


def _solve(example, **options):
    """A function of the scenarios that gives the decisions, or NaN, and those scenarios."""
    game, scenarios, x0, *rest = example
    y0 = rest[0] if rest else None

    def decisions(scenarios):
        solution = sg.solve(game, scenarios, x0, y0=y0, **options)
        return jax.tree.map(lambda x: jax.numpy.where(solution.success, x, np.nan), solution.x)

    return decisions, scenarios


def _training_step(games):
    """A function of a batch of small games that gives a loss and its gradient, and the batch."""
    layer = Layer(games)
    step = layer.step(layer.ours)
    return lambda batch: step(layer.weights, batch), layer.batch


_ADMM_ALONE = sg.ScenarioADMM()
# Each case gives a function to time, and its argument.
_CASES = {
    "Rendezvous, S = 1,000": lambda: _solve(sg.games.rendezvous(1000)),
    "Rendezvous, S = 1,000,000": lambda: _solve(sg.games.rendezvous(10**6)),
    "Rendezvous by ADMM alone, S = 10,000": lambda: _solve(
        sg.games.rendezvous(10**4), method=_ADMM_ALONE
    ),
    "Capacity, two stages, S = 100,000": lambda: _solve(sg.games.capacity(10**5)),
    "Charging, 1,000 cars": lambda: _solve(sg.games.charging()),
    "A training step on 4,096 small games": lambda: _training_step(4096),
}


def _run(case, device):
    """The answer as one vector, and the seconds of the first call and of a warm one."""
    with jax.default_device(device):
        function, argument = case()
        function = jax.jit(function)
        argument = jax.device_put(argument, device)
        answer, first = timed(lambda: function(argument))
        (warm,) = medians(lambda: function(argument))
    return np.concatenate(jax.tree.leaves(answer), axis=None), first, warm


def _main():
    jax.config.update("jax_enable_x64", True)
    accelerator = jax.devices()[0]
    cpu = jax.devices("cpu")[0]
    print(f"{accelerator.device_kind}, JAX {jax.__version__}, float64")
    print("| Case | Accelerator, first | Accelerator, warm | CPU, first | CPU, warm | Difference |")
    for name, case in _CASES.items():
        answer, first, warm = _run(case, accelerator)
        cpu_answer, cpu_first, cpu_warm = _run(case, cpu)
        difference = np.abs(answer - cpu_answer).max() / np.abs(cpu_answer).max()
        times = f"{first:.0f} s | {1e3 * warm:.1f} ms | {cpu_first:.0f} s | {1e3 * cpu_warm:.1f} ms"
        print(f"| {name} | {times} | {difference:.0e} |", flush=True)


if __name__ == "__main__":
    _main()

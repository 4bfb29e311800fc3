"""The paper's findings on state compression, on 3×4 with the CNN (5,4,3;3) and the quench's state at t = 0.2."""

import itertools
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import vmcfid

from .harness import isolated
from .matching import quench_problem, true_infidelity

SAMPLES, ITERATIONS = 1024, 60
GRADIENTS, RATES, DAMPINGS = ("cmc", "smc", "cv-smc"), (0.05, 0.15, 0.5), (1e-4, 1e-3, 1e-2, 1e-1)


class Watched:
    """Any optimizer, with a list of the states that it samples."""

    def __init__(self, optimizer: Any) -> None:
        self.optimizer, self.states = optimizer, []

    def minimise(self, problem: Any) -> Any:
        sample = problem.sample
        problem.sample = lambda state, **options: self.states.append(state) or sample(state, **options)
        return self.optimizer.minimise(problem)


def fitted(problem: Any, optimizer: Any, samples: int = SAMPLES, seed: int = 0) -> tuple[list[float], list[Any]]:
    """The true infidelities on the way, and their states."""
    watched = Watched(optimizer)
    fit = vmcfid.compress(*problem, sampler=vmcfid.Metropolis(samples), key=jax.random.key(seed), optimizer=watched)
    states = [*watched.states, fit.state]
    return [true_infidelity(state, problem[1]) for state in states], states


def recipe(**options: Any) -> Any:
    return vmcfid.StochasticNaturalGradient(**{"iterations": ITERATIONS, "learning_rate": 0.15} | options)


def signal_to_noise(problem: Any, figure: Figure) -> None:
    """Along one optimization, and for a gradient averaged over its entries, as in the paper."""
    curve, states = fitted(problem, recipe())
    chosen = sorted({int(np.argmin(np.abs(np.log(np.divide(curve, level))))) for level in np.geomspace(1e-2, 1e-7, 6)})
    exact, phi = [curve[k] for k in chosen], problem[1]
    options = {"sampler": vmcfid.Metropolis(SAMPLES), "key": jax.random.key(1)}
    left, right = figure.subplots(1, 2, sharey=True)
    print("infidelities:", *(f"{value:.0e}" for value in exact))
    for name in (*GRADIENTS, "cv-cmc"):
        # The true value over the error bar: the estimate itself would be noise over noise.
        ratios = [curve[k] / vmcfid.infidelity(states[k], phi, estimator=name, **options).error for k in chosen]
        left.loglog(exact, ratios, "o-", label=name)
        print(f"signal to noise of {name}:", *(f"{r:.2g}" for r in ratios))
    signals = [vmcfid.infidelity_gradient(states[k], phi, sampler=vmcfid.FullSum()).mean for k in chosen]
    for name in GRADIENTS:
        noises = [vmcfid.infidelity_gradient(states[k], phi, estimator=name, **options).error for k in chosen]
        ratios = [np.mean(np.abs(_flat(signal)) / _flat(noise)) for signal, noise in zip(signals, noises, strict=True)]
        right.loglog(exact, ratios, "o-", label=f"∇{name}")
        print(f"signal to noise of ∇{name}:", *(f"{r:.2g}" for r in ratios))
    for axes in (left, right):
        axes.set(xlabel="infidelity")
        axes.legend(frameon=False)
    left.set(ylabel="signal to noise")


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def stability(problem: Any, figure: Figure) -> dict[tuple[float, float], list[float]]:
    curves = {}
    for name, axes in zip(GRADIENTS, figure.subplots(1, 3, sharey=True), strict=True):
        grid = itertools.product(RATES, DAMPINGS)
        curves[name] = {(r, d): fitted(problem, recipe(gradient=name, learning_rate=r, damping=d))[0] for r, d in grid}
        finals = np.reshape([curve[-1] for curve in curves[name].values()], (len(RATES), -1))
        image = axes.imshow(finals, norm=LogNorm(1e-7, 1), origin="lower")
        axes.set(title=f"∇{name}", xlabel="damping")
        axes.set_xticks(range(len(DAMPINGS)), [f"{d:.0e}" for d in DAMPINGS])
        axes.set_yticks(range(len(RATES)), map(str, RATES))
        print(
            f"∇{name}: best {finals.min():.1e}; {np.sum(finals > 0.1)} of {finals.size} settings end above 0.1",
            flush=True,
        )
    figure.axes[0].set(ylabel="learning rate")
    figure.colorbar(image, ax=figure.axes, label="final infidelity", shrink=0.8)
    return curves["cmc"]


def convergence(problem: Any, fixed: dict[tuple[float, float], list[float]], figure: Figure) -> None:
    left, right = figure.subplots(1, 2, sharey=True)
    rate, damping = min(fixed, key=lambda setting: fixed[setting][-1])
    adam = {r: fitted(problem, vmcfid.Optax(optax.adam(r), iterations=5 * ITERATIONS))[0] for r in (1e-3, 3e-3, 1e-2)}
    curves = {
        f"best fixed: α = {rate}, λ = {damping:.0e}": fixed[rate, damping],
        "PI control": fitted(problem, recipe(learning_rate=rate))[0],
        "Levenberg–Marquardt": fitted(problem, recipe(learning_rate=rate, damping=vmcfid.LevenbergMarquardt()))[0],
        "Adam, best of three rates": min(adam.values(), key=lambda curve: curve[-1]),
    }
    for label, curve in curves.items():
        left.loglog(np.arange(1, len(curve) + 1), curve, label=label)
        print(f"{label}: {curve[-1]:.1e} after {len(curve) - 1} iterations")
    counts = (64, 256, 1024, 4096)
    default = vmcfid.NaturalGradient(max_iterations=ITERATIONS)
    for label, optimizer in (("the paper's recipe", recipe()), ("the default", default)):
        finals = [np.median([fitted(problem, optimizer, count, seed)[0][-1] for seed in range(3)]) for count in counts]
        right.loglog(counts, finals, "o-", label=label)
        print(f"{label}, {ITERATIONS} iterations, with {counts} samples:", *(f"{value:.1e}" for value in finals))
    left.set(xlabel="iteration", ylabel="true infidelity")
    right.set(xlabel="samples")
    for axes in (left, right):
        axes.legend(frameon=False, fontsize="small")


def study(out: Path) -> None:
    problem = quench_problem((3, 4), (5, 4, 3), 0.2)
    figures = {name: Figure(figsize=(9, 3.2), layout="constrained") for name in ("noise", "stability", "convergence")}
    signal_to_noise(problem, figures["noise"])
    convergence(problem, stability(problem, figures["stability"]), figures["convergence"])
    for name, figure in figures.items():
        figure.savefig(out / f"compression_{name}.png", dpi=100)


def report(arguments: Namespace) -> None:
    isolated(study, arguments.out.resolve())

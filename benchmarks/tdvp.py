"""The same curve by ptvmc and by NetKet's TDVP: the time that each needs for an accuracy.

Each run is a process of its own, timed from its start, and measures its observables on 4096 samples at every output.
The states of all runs are then judged by the same code: exactly on 4×4, and by sampling on 6×6.
"""

import tempfile
import tomllib
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import expm_multiply

from .harness import ROOT, isolated

MEASURED = 4096


class Quench(NamedTuple):
    length: int
    field: float
    every: float
    outputs: int

    @property
    def times(self) -> np.ndarray:
        return self.every * np.arange(1, self.outputs + 1)


class Ours(NamedTuple):
    dt: float
    samples: int


class NetKet(NamedTuple):
    model: str
    integrator: str
    dt: float
    samples: int
    cutoff: float


README, LARGER = Quench(4, 6.088, 0.025, 10), Quench(6, 5.0, 0.1, 5)
SETTINGS: dict[Quench, list[Ours | NetKet]] = {
    README: [
        Ours(0.025, 1024),
        Ours(0.005, 4096),
        NetKet("Jastrow", "RK4", 0.025, 1024, 1e-10),
        NetKet("CNN 4,3", "Heun", 0.003125, 1024, 1e-8),
    ],
    LARGER: [
        Ours(0.025, 1024),
        Ours(0.0125, 4096),
        NetKet("Jastrow", "RK4", 0.025, 1024, 1e-10),
        NetKet("CNN 4,3", "Heun", 0.00625, 512, 1e-8),
    ],
}


def _model(name: str, length: int) -> Any:
    from .plain import GatheredCNN, Jastrow

    kind, _, channels = name.partition(" ")
    return Jastrow(length) if kind == "Jastrow" else GatheredCNN(length, tuple(map(int, channels.split(","))))


def run_netket(quench: Quench, setting: NetKet) -> list[Any]:
    """The parameters at each output."""
    import jax
    import netket as nk
    import netket.experimental as nkx

    graph = nk.graph.Square(quench.length)
    space = nk.hilbert.Spin(0.5, graph.n_nodes)
    H, X, ZZ = (
        nk.operator.IsingJax(space, graph, h=h, J=J) for h, J in ((quench.field, -1.0), (-1.0, 0.0), (0.0, 1.0))
    )
    model, sampler = _model(setting.model, quench.length), nk.sampler.MetropolisLocal(space, n_chains=128)
    state = nk.vqs.MCState(sampler, model, n_samples=setting.samples, n_discard_per_chain=0, seed=0, sampler_seed=1)
    measured = nk.vqs.MCState(sampler, model, n_samples=MEASURED, n_discard_per_chain=2, seed=0, sampler_seed=2)
    driver = nkx.TDVP(
        H,
        state,
        getattr(nkx.dynamics, setting.integrator)(setting.dt),
        qgt=nk.optimizer.qgt.QGTJacobianDense(holomorphic=True),
        linear_solver=nk.optimizer.solver.pinv_smooth(rtol=1e-14, rtol_smooth=setting.cutoff),
    )
    found = []
    for t in quench.times:
        driver.run(float(t - driver.t), out=None, show_progress=False)
        measured.parameters = state.parameters
        jax.block_until_ready([measured.expect(X), measured.expect(ZZ)])
        assert abs(driver.t - t) < 1e-9
        found.append(jax.device_get(state.parameters))
    return found


def run_ours(quench: Quench, setting: Ours) -> list[Any]:
    """The states at each output, from the README's job with these changes."""
    import ptvmc

    job = tomllib.loads((ROOT / "examples/quench_4x4.toml").read_text(encoding="utf-8"))
    job["lattice"]["shape"], job["hamiltonian"]["X"] = [quench.length] * 2, -quench.field
    job["evolution"] |= {
        "t_end": round(quench.every * quench.outputs, 9),
        "dt": setting.dt,
        "output_every": quench.every,
    }
    job["sampling"] |= {"samples": setting.samples, "observable_samples": MEASURED}
    with tempfile.TemporaryDirectory() as folder:
        return list(ptvmc.run_job(job | {"output": {"keep_states": True}}, folder).states[1:])


def judge(quench: Quench, runs: dict[Any, list[Any]], exact_curve: Any) -> list[tuple[float, float]]:
    """For each run, the largest error of ⟨X⟩, and on 4×4 the largest infidelity."""
    import jax

    import ptvmc
    import vmcfid

    lattice, key = ptvmc.Lattice((quench.length,) * 2), jax.random.key(0)
    X = lattice.average("X")

    def by_vectors(states: list[Any]) -> tuple[float, float]:
        H, matrix = lattice.operator({"ZZ": -1, "X": -quench.field}).to_sparse(), X.to_sparse()
        exact, errors = np.full(2**16, 2.0**-8), []
        for state in states:
            exact, found = expm_multiply(-1j * quench.every * H, exact), state.to_vector()
            distance = abs(np.vdot(found, matrix @ found) - np.vdot(exact, matrix @ exact))
            errors.append((distance, 1 - abs(np.vdot(found, exact)) ** 2))
        return tuple(np.max(errors, axis=0))

    def by_samples(states: list[Any]) -> tuple[float, float]:
        curve, sampler = np.genfromtxt(exact_curve, delimiter=",", names=True), vmcfid.Metropolis(8192, burn_in=4)
        means = [vmcfid.expect(state, {"X": X}, sampler=sampler, key=key)["X"].mean for state in states]
        return np.abs(means - np.interp(quench.times, curve["t"], curve["X"])).max(), np.nan

    results = []
    for setting, states in runs.items():
        if isinstance(setting, NetKet):
            like = vmcfid.State.from_module(_model(setting.model, quench.length), lattice.n_sites, key=key)
            states = [like.with_parameters(parameters) for parameters in states]
        try:
            results.append(by_vectors(states) if exact_curve is None else by_samples(states))
        except FloatingPointError:  # the run blew up
            results.append((np.inf, np.inf))
    return results


def compare(quench: Quench, settings: list[Ours | NetKet], exact_curve: Any) -> None:
    runs = {}
    for setting in settings:
        # NetKet gets its default, one device with a thread for each core. With a device for each core it deadlocks.
        is_ours = isinstance(setting, Ours)
        runs[setting] = isolated(run_ours if is_ours else run_netket, quench, setting, devices=is_ours)
        print(f"{setting}: {runs[setting].seconds:.0f} s", flush=True)
    judged = isolated(
        judge, quench, {setting: run.value for setting, run in runs.items()}, exact_curve, devices=False
    ).value
    print(quench)
    for (setting, run), (error, infidelity) in zip(runs.items(), judged, strict=True):
        print(f"  {setting}: {run.seconds:.0f} s, X off by {error:.5f}, infidelity {infidelity:.1e}", flush=True)


def report(arguments: Namespace) -> None:
    compare(README, SETTINGS[README], None)
    if arguments.exact_6x6 is None:
        print("6×6 needs --exact-6x6")
    else:
        compare(LARGER, SETTINGS[LARGER], arguments.exact_6x6)

"""The small examples, with default settings, against dense algebra that reads the job file by itself."""

import functools
import itertools
import tomllib
from pathlib import Path

import dense
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import eigsh

import ptvmc

EXAMPLES = Path(__file__).parents[2] / "examples"
NAMES = sorted(path.stem for path in EXAMPLES.glob("*.toml") if not path.stem.startswith("quench"))
GATES = {"H": np.array([[1, 1], [1, -1]]) / np.sqrt(2), "CZ": np.diag([1, 1, 1, -1])}


class Exact:
    def __init__(self, job):
        self.job, self.lattice = job, ptvmc.Lattice(**job["lattice"])
        self.n = self.lattice.n_sites
        self.terms = {
            term: self.operator({term: 1 if isinstance(v, dict) else v}) for term, v in job["hamiltonian"].items()
        }

    def string(self, letters):
        return functools.reduce(scipy.sparse.kron, [dense.PAULI[letters.get(k, "I")] for k in range(self.n)])

    def strings(self, term):
        if not term.isalpha():
            return [{int(word[1:]): word[0] for word in term.split()}]
        places = self.lattice.bonds if len(term) == 2 else [(site,) for site in range(self.n)]
        return [dict(zip(sites, term, strict=True)) for sites in places]

    def operator(self, terms):
        pairs = (np.broadcast(self.strings(term), values) for term, values in terms.items())
        return scipy.sparse.csr_array(sum(value * self.string(letters) for letters, value in itertools.chain(*pairs)))

    def H(self, t):
        weights = [
            np.interp(t, v["times"], v["values"]) if isinstance(v, dict) else 1
            for v in self.job["hamiltonian"].values()
        ]
        return sum(weight * term for weight, term in zip(weights, self.terms.values(), strict=True))

    def start(self):
        initial = self.job["initial"]
        if "ground_state" in initial:
            return eigsh(self.operator(initial["ground_state"]), 1, which="SA", v0=np.ones(2**self.n))[1][:, 0]
        axes = ["+z", "-z"] if initial["state"] == "neel" else [initial["state"]]
        return dense.product_vector([axes[site % len(axes)] for site in range(self.n)])

    def after_gates(self, vector, t):
        for entry in (entry for entry in self.job.get("gates", []) if entry["t"] == t):
            name = entry["gate"]
            gate = GATES[name] if name in GATES else scipy.linalg.expm(-0.5j * entry["angle"] * dense.PAULI[name[1]])
            for sites in entry.get("sites", [[site] for site in range(self.n)]):
                vector = dense.embedded(gate, sites, self.n) @ vector
        return vector

    def states(self, times):
        states = [self.after_gates(self.start(), 0)]
        for span in itertools.pairwise(times):
            states.append(self.after_gates(dense.integrated(self.H, states[-1], span)[-1], span[1]))
        return states

    def mean(self, name, vector, t):
        if name == "energy":
            return dense.mean(self.H(t), vector)
        if name in self.job.get("operators", {}):
            return dense.mean(self.operator(self.job["operators"][name]), vector)
        if not name.startswith("connected ZZ"):
            return dense.mean(self.operator({name: 1}), vector) / len(self.strings(name))
        spins = np.cov(dense.configurations(self.n).T, aweights=np.abs(vector) ** 2, bias=True)
        places, sides = (
            np.indices(self.lattice.shape).reshape(-1, self.n, 1),
            np.reshape(self.lattice.shape, (-1, 1, 1)),
        )
        apart = np.abs(places - places.swapaxes(1, 2))
        return spins[np.minimum(apart, sides - apart).sum(axis=0) == int(name.split()[-1])].mean()


@pytest.mark.examples
@pytest.mark.parametrize("name", NAMES)
def test_an_example_agrees_with_exact_dynamics(name, tmp_path):
    job = tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))
    assert not {"ansatz", "sampling"} & set(job)
    run, exact = ptvmc.run_job(job, tmp_path, exact=True), Exact(job)
    states, times = exact.states(run.times), run.times
    assert 9 <= exact.n <= 12
    assert times[-1] == 0.5
    used = 0
    for observable, series in run.expect.items():
        means = [exact.mean(observable, state, t) for state, t in zip(states, times, strict=True)]
        used = max(used, np.max(np.abs(series.mean - means) / (4 * series.error + 0.002)))
        np.testing.assert_allclose(run.exact.expect[observable], means, atol=1e-6)
    error = dense.infidelity(run.state.to_vector(), states[-1])
    ratios = run.infidelity_estimate[1:] / run.exact.optimization[1:]
    print(f"\n{name}: {used:.0%} of the margin, infidelity {error:.1e}, estimate over truth {ratios.round(1)}")
    assert used < 1
    assert run.exact.total[-1] == pytest.approx(error, rel=0.01)
    assert min(ratios) > 1 / 3

import subprocess
import sys

import dense
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from models import U_TERMS, V_TERMS, nudged, rbm

import vmcfid
from vmcfid import ExactSampling, FullSum, NaturalGradient, PauliSum, State, StochasticNaturalGradient, compress

KEY = jax.random.key(0)
SAMPLER = ExactSampling(512)


def reached(optimizer, sampler=SAMPLER, **operators):
    """The true infidelity after a fit that starts at about 1e-2 and can be exact."""
    phi = rbm(0)
    fit = compress(nudged(phi, 0.05), phi, sampler=sampler, key=KEY, optimizer=optimizer, **operators)
    assert fit.converged
    assert fit.initial_infidelity > 3e-3
    return dense.infidelity(fit.state.to_vector(), phi.to_vector())


class Inspect:
    """An optimizer that only looks at one set of samples."""

    def minimise(self, problem):
        self.batch = problem.sample(problem.start)
        return problem.start


@pytest.mark.parametrize("kind", ["complex", "mixed"])
def test_the_three_forms_give_the_same_step(kind):
    inspect, operators = Inspect(), {"U": PauliSum(U_TERMS, 4), "V": PauliSum(V_TERMS, 4)}
    compress(
        rbm(0, kind=kind), rbm(1), **operators, sampler=ExactSampling(50, chunk_size=8), key=KEY, optimizer=inspect
    )
    batch = inspect.batch
    anchor = batch.gradient()[::-1]
    first, *others = (
        batch.natural_gradient(1e-3, solver=s, anchor=anchor) for s in ("parameter", "sample", "matrix-free")
    )
    for other in others:
        assert np.linalg.norm(other - first) < 1e-7 * np.linalg.norm(first)
    # δ†(S + λ)δ = δ†(∇I + λ anchor), with S from a forward pass that no solver of the first form uses.
    expected = np.vdot(first, batch.gradient() + 1e-3 * (anchor - first)).real
    assert batch.curvature(first) == pytest.approx(expected, rel=1e-9)
    # The full step differs from it by a real factor of about the fidelity, up to noise.
    full, natural = batch.full_step(1e-3), batch.natural_gradient(1e-3)
    assert np.vdot(full, -natural).real > 0.8 * np.linalg.norm(full) * np.linalg.norm(natural)


@pytest.mark.parametrize("solver", ["sample", "matrix-free"])
def test_the_default_optimizer_in_the_other_forms(solver):
    assert reached(NaturalGradient(solver=solver), FullSum()) < 1e-12


def test_half_of_the_natural_gradient_is_the_full_step():
    once = {"damping": 1e-6, "iterations": 1}
    full, mirror = (
        reached(StochasticNaturalGradient(learning_rate=r, **once), FullSum(), max_infidelity=1) for r in (0.5, 1)
    )
    assert full < mirror / 10


@pytest.mark.parametrize(
    "options",
    [
        {"damping": 1e-4},
        {"damping": vmcfid.LevenbergMarquardt()},
        {"damping": vmcfid.PIControl()},
        {"damping": 1e-4, "gradient": "smc"},
    ],
    ids=str,
)
def test_the_papers_recipe(options):
    assert reached(StochasticNaturalGradient(learning_rate=0.2, iterations=30, **options)) < 1e-6


def test_momentum_makes_up_for_too_much_damping():
    plain, spring = (reached(StochasticNaturalGradient(damping=0.1, iterations=60, momentum=m)) for m in (0, 0.9))
    assert spring < plain / 3


def test_cv_smc_works_but_not_in_sample_space():
    assert reached(StochasticNaturalGradient(gradient="cv-smc", damping=1e-2, iterations=30)) < 1e-3
    with pytest.raises(ValueError, match="samples of the target"):
        StochasticNaturalGradient(gradient="cv-smc", solver="sample")


def test_damping_rules():
    marquardt, control = vmcfid.LevenbergMarquardt(), vmcfid.PIControl()
    assert [marquardt.multiplier(ratio, 1) for ratio in (0.1, 0.5, 0.9)] == [1.5, 1, 2 / 3]
    assert control.multiplier(0.6, 0.7) == pytest.approx(1.3**0.9 / 1.2**0.1)
    assert [control.multiplier(ratio, 0.9) for ratio in (-np.inf, 0.9, 2.5, 4)] == pytest.approx([2, 1, 0.5, 2])


def test_rejected_steps_recover_from_a_damping_that_is_far_too_small():
    phi = rbm(0)
    optimizer = StochasticNaturalGradient(learning_rate=0.5, iterations=30, damping=vmcfid.PIControl(initial=1e-13))
    fit = compress(nudged(phi, 0.3), phi, sampler=SAMPLER, key=KEY, optimizer=optimizer)
    assert max(entry.damping for entry in fit.history) > 1e-11
    assert dense.infidelity(fit.state.to_vector(), phi.to_vector()) < 1e-4


@pytest.mark.parametrize(
    ("optimizer", "bound"),
    [
        (vmcfid.Optax(optax.adam(3e-3), iterations=150), 1e-4),
        (vmcfid.Optax(optax.lbfgs(), iterations=30), 1e-4),
        (vmcfid.LBFGS(rounds=2, iterations=25), 1e-5),
    ],
    ids=["adam", "optax L-BFGS", "jaxopt L-BFGS"],
)
def test_optimizers_of_other_libraries(optimizer, bound):
    both = PauliSum(V_TERMS, 4)
    assert reached(optimizer, U=both, V=both) < bound


def test_a_bare_optax_optimizer_that_diverges_keeps_the_last_good_parameters():
    fit = compress(nudged(rbm(0), 0.05), rbm(0), sampler=SAMPLER, key=KEY, optimizer=optax.sgd(1e9))
    assert not fit.converged
    assert "last good parameters" in fit.message
    assert np.all(np.isfinite(fit.state.to_vector()))


def test_sampling_the_transformed_states():
    both = PauliSum(V_TERMS, 4)
    assert reached(None, vmcfid.Metropolis(512), U=both, V=both, reweight=False) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_a_random_start_does_not_collapse(seed):
    phi = rbm(seed, 6, hidden=2, scale=0.5)
    fit = compress(rbm(seed + 1, 6, hidden=12), phi, sampler=ExactSampling(1024), key=KEY)
    assert fit.initial_infidelity > 0.5
    assert fit.converged
    assert dense.infidelity(fit.state.to_vector(), phi.to_vector()) < 0.01


def test_many_more_parameters_than_samples():
    phi, psi = rbm(0, 12, scale=0.1), rbm(1, 12, hidden=200, scale=0.01)
    fit = compress(psi, phi, sampler=ExactSampling(128), key=KEY, optimizer=NaturalGradient(max_rounds=25))
    true = dense.infidelity(fit.state.to_vector(), phi.to_vector())
    assert psi.n_parameters > 20 * 128
    assert true < 1e-3 * fit.initial_infidelity
    assert true / 3 < fit.infidelity.mean < 3 * true


class Dense(nnx.Module):
    def __init__(self, seed):
        self.layer = nnx.Linear(4, 3, rngs=nnx.Rngs(seed))
        self.scale = nnx.Variable(jnp.array([0.3, 0.2j, 0.1]))

    def __call__(self, x):
        return jnp.tanh(self.layer(x)) @ self.scale[...]


def jastrow(parameters, x):
    return jnp.sum(x @ parameters[0] * x, axis=1) + 1j * x @ parameters[1]["field"]


def test_nnx_modules_and_plain_functions():
    x, parameters = dense.configurations(4), (0.1 * dense.complex_normal(0, 4, 4), {"field": np.arange(4)})
    for phi, expected, count in (
        (State.from_module(Dense(0), 4), Dense(0)(x), 15),
        (State.from_function(jastrow, parameters, 4), jastrow(parameters, x), 20),
    ):
        np.testing.assert_allclose(phi.log_amplitude(x), expected, atol=1e-6)
        assert phi.n_parameters == count
        fit = compress(nudged(phi, 0.05), phi, sampler=SAMPLER, key=KEY)
        assert dense.infidelity(fit.state.to_vector(), phi.to_vector()) < 1e-10


def test_the_default_survives_without_jaxopt():
    code = """
import sys
sys.modules["jaxopt"] = None
import vmcfid
states = [vmcfid.State.from_vector([1, value]) for value in (1, 1.1j)]
print(vmcfid.compress(*states, sampler=vmcfid.FullSum()).converged)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "True\n"

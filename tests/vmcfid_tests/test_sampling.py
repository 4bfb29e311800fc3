import dense
import jax
import numpy as np
import pytest
import scipy.stats
from models import U_TERMS, nudged, rbm

import vmcfid
from vmcfid import FullSum, Metropolis, PauliSum, State
from vmcfid._sampling.samplers import amplitudes
from vmcfid._states.table import Table

KEY = jax.random.key(0)
U = PauliSum(U_TERMS, 4)
OBSERVABLE = {"X0": 1.0, "Y1 Z2": -0.7, "Z0 Z3": 0.4, "X1 Y3": 0.5}


def p_value(configurations, probabilities):
    counts = (configurations[:, None] == dense.configurations(4)).all(axis=2).sum(axis=0)
    return scipy.stats.chisquare(counts, probabilities * counts.sum()).pvalue


def test_metropolis_draws_the_born_distribution():
    state, sampler = rbm(0), Metropolis(16384, sweep_size=40)
    x = sampler._draw(state, KEY, None, 1.0).x
    assert p_value(x, np.abs(state.to_vector()) ** 2) > 0.001
    assert p_value(x, np.abs(nudged(state, 0.05).to_vector()) ** 2) < 1e-6


def test_blurred_samples_follow_their_density():
    state, sampler = rbm(0), Metropolis(16384, sweep_size=40)
    born = np.abs(state.to_vector()) ** 2
    moves = dense.matrix({"X0": 1, "X1": 1, "X1 X3": 1}, 4).real / 3
    x = sampler._draw(state, KEY, None, 1.0, Table.of(U)).x
    assert p_value(x, 0.9 * born + 0.1 * moves @ born) > 0.001
    assert p_value(x, born) < 1e-6


def test_tempered_samples_follow_the_density_that_weights_them():
    state, sampler, table = rbm(0), Metropolis(16384, sweep_size=40), Table.of(U)._replace(power=np.float64(0.6))
    x = sampler._draw(state, KEY, None, 1.0, table).x
    density = np.exp(amplitudes(sampler, state, table, dense.configurations(4)).density)
    assert p_value(x, density / density.sum()) > 0.001
    tempered, moves = np.abs(state.to_vector()) ** 1.2, dense.matrix({"X0": 1, "X1": 1, "X1 X3": 1}, 4).real / 3
    np.testing.assert_allclose(density / density.sum(), (0.9 * tempered + 0.1 * moves @ tempered) / tempered.sum())


def test_chains_cross_between_the_peaks_of_an_ordered_state():
    total = dense.configurations(4).sum(axis=1)
    state = State.from_vector(np.exp(total**2 + 0.1 * total))
    x = Metropolis(16384, sweep_size=40)._draw(state, KEY, np.ones((1024, 4), np.int8), 1.0).x
    assert x.mean() == pytest.approx(np.tanh(0.8), abs=0.03)


def test_a_flat_state_does_not_keep_the_parity_of_its_chains():
    x = Metropolis(16384, sweep_size=40)._draw(rbm(0, scale=0.0), KEY, np.ones((1024, 4), np.int8), 1.0).x
    assert p_value(x, np.full(16, 1 / 16)) > 0.001


def test_exact_sampling_draws_the_born_distribution():
    x = vmcfid.ExactSampling(16384)._draw(rbm(0), KEY, None, 1.0).x
    assert p_value(x, np.abs(rbm(0).to_vector()) ** 2) > 0.001


def test_exchange_moves_draw_the_born_distribution_of_their_sector():
    sector, sampler = dense.configurations(4).sum(axis=1) == 0, Metropolis(16384, magnetization=0, sweep_size=40)
    x = sampler._draw(rbm(0), KEY, None, 1.0).x
    counts = (x[:, None] == dense.configurations(4)[sector]).all(axis=2).sum(axis=0)
    assert counts.sum() == len(x)
    assert scipy.stats.chisquare(counts, len(x) * np.abs(dense.unit(rbm(0).to_vector()[sector])) ** 2).pvalue > 0.001


def test_a_sector_needs_operators_that_conserve_it():
    psi, sector = rbm(0), dense.configurations(4).sum(axis=1) == 0
    terms, sampler = {"I": 1, "X0 X2": 0.1j, "Y0 Y2": 0.1j, "X1 Y3": 0.1, "Y1 X3": -0.1}, Metropolis(magnetization=0)
    estimate = vmcfid.infidelity(psi, psi, U=PauliSum(terms, 4), sampler=sampler, key=KEY)
    projected = sector * psi.to_vector()
    assert estimate.mean == pytest.approx(
        dense.infidelity(projected, dense.matrix(terms, 4) @ projected), abs=4 * estimate.error
    )
    with pytest.raises(ValueError, match=r"changes the magnetization by flipping the sites \[0, 2\]"):
        vmcfid.infidelity(psi, psi, U=PauliSum({"I": 1, "X0 X2": 0.1}, 4), sampler=sampler, key=KEY)
    with pytest.raises(ValueError, match="has the magnetization 1"):
        vmcfid.infidelity(psi, psi, sampler=Metropolis(magnetization=1), key=KEY)


def test_expectation_values_and_their_error_bars():
    state, observables = rbm(0), {"O": PauliSum(OBSERVABLE, 4)}
    exact = dense.mean(dense.matrix(OBSERVABLE, 4), state.to_vector())
    assert vmcfid.expect(state, observables, sampler=FullSum())["O"].mean == pytest.approx(exact, abs=1e-13)
    sampler = Metropolis(2048, n_chains=64, sweep_size=2, burn_in=60)
    estimates = [vmcfid.expect(state, observables, sampler=sampler, key=key)["O"] for key in jax.random.split(KEY, 100)]
    assert np.sqrt(np.mean([((e.mean - exact) / e.error) ** 2 for e in estimates])) == pytest.approx(1, abs=0.25)


def test_connected_correlations_and_their_error_bars():
    # Large means, so that an error bar which left out their noise would be far off.
    state = rbm(0).apply_exponential(PauliSum({"Z0": 1, "Z3": 0.7}, 4), 0.5)
    pairs, vector = [({"Z0": 1, "I": 3}, {"Z3": 1}), ({"X1": 1, "Z0": 2}, {"Y1": 1, "X2": 1})], state.to_vector()
    matrices = [[dense.matrix(terms, 4) for terms in pair] for pair in pairs]
    exact = np.mean([dense.mean(A @ B, vector) - dense.mean(A, vector) * dense.mean(B, vector) for A, B in matrices])
    observables = {"O": PauliSum(OBSERVABLE, 4), "C": vmcfid.Connected([PauliSum(t, 4) for t in p] for p in pairs)}
    assert vmcfid.expect(state, observables, sampler=FullSum())["C"].mean == pytest.approx(exact, abs=1e-13)
    sampler = vmcfid.ExactSampling(1024)
    estimates = [vmcfid.expect(state, observables, sampler=sampler, key=key)["C"] for key in jax.random.split(KEY, 100)]
    assert np.sqrt(np.mean([((e.mean - exact) / e.error) ** 2 for e in estimates])) == pytest.approx(1, abs=0.25)
    with pytest.raises(ValueError, match="must be Hermitian"):
        vmcfid.Connected([(U, U)])


def test_the_unbounded_estimator_has_no_noise_in_an_eigenstate():
    values, vectors = np.linalg.eigh(dense.matrix(OBSERVABLE, 4))
    state, options = State.from_vector(vectors[:, 0]), {"sampler": vmcfid.ExactSampling(1024), "key": KEY}
    plain, bounded = (
        vmcfid.expect(state, {"O": PauliSum(OBSERVABLE, 4)}, bounded=b, **options)["O"] for b in (False, True)
    )
    assert plain.mean == pytest.approx(values[0], abs=1e-12)
    assert plain.error < 1e-12 < 1e-3 < bounded.error


@pytest.mark.parametrize("sampler", [FullSum(), Metropolis(4096)])
def test_states_with_different_zeros(sampler):
    left, right = np.array([1, 1, 1, 1, 0, 1, 1, 1.0]), np.array([1, 1, 0, 1, 1, 1, 1, 1.0])
    estimate = vmcfid.infidelity(State.from_vector(left), State.from_vector(right), sampler=sampler, key=KEY)
    assert estimate.mean == pytest.approx(13 / 49, abs=4 * estimate.error + 1e-14)
    assert estimate.error < 0.02


def test_weight_that_the_operator_moves_onto_zeros_is_seen():
    state = State.from_vector(dense.product_vector(["+z", "+x", "+x"]))
    estimate = vmcfid.infidelity(state, state, U=PauliSum({"I": 1, "X0": 0.2}, 3), sampler=Metropolis(4096), key=KEY)
    assert estimate.mean == pytest.approx(0.04 / 1.04, abs=4 * estimate.error)
    assert estimate.error < 0.005


@pytest.mark.parametrize("shift", [800, -800])
def test_huge_log_amplitudes(shift):
    psi, phi = rbm(0), nudged(rbm(0), 0.05)
    values = [
        vmcfid.infidelity(psi.apply_exponential(PauliSum({"I": 1}, 4), s), phi, U=U, sampler=Metropolis(512), key=KEY)
        for s in (0, shift)
    ]
    assert values[1].mean == pytest.approx(values[0].mean, rel=1e-9)


def test_stuck_chains_warn_and_keep_an_error_bar():
    with pytest.warns(vmcfid.SamplingWarning, match="one configuration"):
        values = vmcfid.expect(
            State.from_vector(np.eye(8)[2]), {"Z": PauliSum({"Z1": 1}, 3)}, sampler=Metropolis(), key=KEY
        )
    assert values["Z"].mean == pytest.approx(-1)
    assert values["Z"].error > 1e-3


def test_the_estimate_depends_on_the_key_alone():
    def estimate(key, **options):
        return vmcfid.infidelity(rbm(0), rbm(1), U=U, sampler=Metropolis(333, **options), key=key)

    reference = estimate(KEY)
    assert estimate(KEY) == estimate(jax.random.PRNGKey(0)) == reference
    assert estimate(jax.random.key(1)) != reference
    assert estimate(KEY, chunk_size=7).mean == pytest.approx(reference.mean, rel=1e-12)


def test_nan_is_not_swallowed():
    broken = nudged(rbm(0), np.nan)
    for sampler in (FullSum(), Metropolis(333)):
        with pytest.raises(FloatingPointError, match="NaN"):
            vmcfid.infidelity(broken, rbm(1), sampler=sampler, key=KEY)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"key": None}, "key must be"),
        ({"sampler": 4096}, "sampler must be"),
        ({"estimator": "best"}, "estimator must be"),
        ({"U": np.eye(16)}, "U must be a vmcfid.PauliSum"),
        ({"V": PauliSum({"X0": 1}, 3)}, "V acts on 3 sites"),
        ({"phi": np.ones(16)}, "State.from_vector"),
    ],
)
def test_bad_arguments(changes, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        vmcfid.infidelity(**{"psi": rbm(0), "phi": rbm(1), "sampler": Metropolis(), "key": KEY} | changes)

"""NetKet's Infidelity_SR on one factor 1 + factor × ΣX. Call these functions through `isolated`."""

import contextlib
import io
import time
from collections.abc import Iterator
from typing import Any

from .harness import seconds_of

CHUNK_SIZES = (1, 4, 16)  # XLA's per-sample gradient of a convolution grows with the square of the chunk


def driver(
    length: int,
    kernel: int,
    samples: int,
    factor: complex,
    *,
    chunk_size: int | None = None,
    rate: float = 0.05,
    shift: float = 1e-6,
    parameters: Any = None,
) -> Any:
    """Our two states discard no sweeps, which is fastest. The driver makes its own for U|φ⟩, with its default."""
    import netket as nk

    from .plain import PlainCNN

    space = nk.hilbert.Spin(0.5, length**2)
    strings = ["I" * space.size, *("I" * k + "X" + "I" * (space.size - k - 1) for k in range(space.size))]
    U = nk.operator.PauliStringsJax(space, strings, [1.0, *[factor] * space.size], dtype=complex)

    def state(seed: int) -> Any:
        sampler = nk.sampler.MetropolisLocal(space, n_chains=16)
        options = {"n_samples": samples, "n_discard_per_chain": 0, "seed": 0, "sampler_seed": seed}
        result = nk.vqs.MCState(sampler, PlainCNN(length, kernel), **options)
        if parameters is not None:
            result.parameters = parameters
        result.sample(chain_length=10)
        return result

    with contextlib.redirect_stdout(io.StringIO()):
        options = {"operator": U, "diag_shift": shift, "chunk_size_bwd": chunk_size, "variational_state": state(1)}
        return nk.driver.Infidelity_SR(state(2), nk.optimizer.Sgd(rate), **options)


@contextlib.contextmanager
def _compile_clock() -> Iterator[list[float]]:
    import jax

    seconds: list[float] = []

    def listener(event: str, duration: float, **_: Any) -> None:
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration", "jaxpr_trace_duration")):
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seconds
    jax.monitoring.unregister_event_duration_listener(listener)


def iterate(optimization: Any) -> float:
    """One iteration. Returns its seconds, less all tracing and compiling."""
    import jax

    with _compile_clock() as compiling:
        began = time.perf_counter()
        optimization.run(1, out=None, show_progress=False)
        jax.block_until_ready(optimization.state.parameters)
        return time.perf_counter() - began - sum(compiling)


def best_chunk_size(length: int, kernel: int) -> int:
    """For the Jacobians. Its other passes are over few enough samples to need no chunks."""
    import jax
    import netket as nk

    from .plain import PlainCNN

    model, space = PlainCNN(length, kernel), nk.hilbert.Spin(0.5, length**2)
    x = space.random_state(jax.random.key(0), 64)
    parameters = model.init(jax.random.key(1), x[:1])["params"]

    def seconds(size: int) -> float:
        def jacobian() -> Any:
            return jax.block_until_ready(nk.jax.jacobian(model.apply, parameters, x, mode="complex", chunk_size=size))

        return seconds_of(jacobian, 3)

    return min(CHUNK_SIZES, key=seconds)

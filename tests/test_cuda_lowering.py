"""There is no GPU in CI. Lowering shows only that nothing in these programs is CPU-specific."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxperturb as jp
from jaxperturb.models import HastingsPowell
from jaxperturb.sweeps.shipping import GPU_EIGENSOLVERS

TS = np.arange(30.0)


def from_a_model(x):
    lin = jp.linearize(HastingsPowell(K=x[0, 0]), x[0], TS)
    return (
        jp.growth_rates(lin, [1, 5]),
        jp.sensitivity(lin, 2, frozen=True),
        jp.lyapunov_spectrum(lin),
    )


PROGRAMS = {
    "metrics": from_a_model,
    "gradient": jax.grad(
        lambda K: from_a_model(jnp.ones((1, 3)).at[0, 0].set(K[0, 0]))[0].max[0, 0]
    ),
    "pulses": lambda x: jp.pulse_response(HastingsPowell(), x, jnp.zeros((30, 9, 3)), 2.0),
    "attractor": lambda x: jp.attractor(HastingsPowell(), x[0], 100).states,
    "smap": lambda x: jp.tune(jp.SMap(penalty=0.1, l1_ratio=0.5), jp.TimeSeries(TS, x)).loss,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_cuda(name):
    program = jax.jit(lambda x: jax.tree.leaves(PROGRAMS[name](x)))
    # JAX's general eigensolver lowers for CUDA, but makes no promise about serialised programs.
    unchecked = list(map(jax.export.DisabledSafetyCheck.custom_call, GPU_EIGENSOLVERS))
    exported = jax.export.export(program, platforms=["cuda"], disabled_checks=unchecked)(
        np.ones((30, 3))
    )
    assert exported.platforms == ("cuda",) and "lapack" not in exported.mlir_module()

"""The paper's two-car QP in CBFpy, with the settings that CBFpy recommends for a CPU."""

import os

os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import numpy as np
from cbfpy import CBF, CBFConfig


def cbfpy_filters(model):
    """Compiled filters for one state and for a batch. Both take and give NumPy arrays."""
    # qpsolvers may have imported JAX before the variables above were set.
    jax.config.update("jax_enable_x64", True)
    system, certificate = model.system, model.certificate
    body = model.affine_terms(np.zeros((1, 6)))[1][0]

    class TwoCars(CBFConfig):
        def f(self, x):
            velocity = system.other_speed * jnp.array([jnp.cos(x[5]), jnp.sin(x[5])])
            return jnp.zeros(6).at[3:5].set(velocity)

        def g(self, x):
            cos, sin = jnp.cos(x[2]), jnp.sin(x[2])
            turn = jnp.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])
            return jnp.vstack([turn @ body, jnp.zeros((3, 3))])

        def h_1(self, x):
            return jnp.array([jnp.linalg.norm(x[:2] - x[3:5]) - certificate.function.radius])

        def alpha(self, h):
            return certificate.rate * h

    limit = np.full(3, system.action_limit)
    one = CBF.from_config(TwoCars(n=6, m=3, u_min=-limit, u_max=limit)).safety_filter
    one, batch = jax.jit(one), jax.jit(jax.vmap(one))
    return lambda x, u: np.asarray(one(x, u)), lambda x, u: np.asarray(batch(x, u))


def cbfpy_discs(centres):
    """The compiled filter of a point in the plane among discs of radius 1, with α = 1."""
    jax.config.update("jax_enable_x64", True)

    class Discs(CBFConfig):
        def f(self, x):
            return jnp.zeros(2)

        def g(self, x):
            return jnp.eye(2)

        def h_1(self, x):
            return jnp.linalg.norm(x - centres, axis=1) - 1.0

    one = jax.jit(
        CBF.from_config(Discs(n=2, m=2, u_min=-np.ones(2), u_max=np.ones(2))).safety_filter
    )
    return lambda x, u: np.asarray(one(x, u))

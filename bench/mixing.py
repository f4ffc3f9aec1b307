"""Learn a hidden mixing through the column, and try it on a new forcing: python bench/mixing.py"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

from jaxsl import column

FACES = column.stretched_grid(top=500, levels=20)
Z = (FACES[1:] + FACES[:-1]) / 2
HOURS = 3


class Hidden(column.Mixing):
    """The truth: a short mixing length, no critical Ri, and a Prandtl number that grows with Ri."""

    def __call__(self, air, ground):
        z, ri = air.grid.gradient_heights, jnp.maximum(air.richardson, 0)
        momentum = (0.4 * z / (1 + 0.4 * z / 15)) ** 2 * air.shear / (1 + 6 * ri) ** 2
        return column.Diffusivities(momentum, momentum / (0.8 + 3 * ri))


class Learned(column.Mixing):
    """Neutral mixing times two factors that a network finds from Ri and the height."""

    network: eqx.nn.MLP

    def __call__(self, air, ground):
        z, ri = air.grid.gradient_heights, jnp.maximum(air.richardson, 0)
        features = jnp.stack([jnp.log1p(5 * ri), jnp.log1p(z / 50)], axis=1) - 1
        factors = jnp.exp(3 * jax.vmap(self.network)(features) - 2).T
        neutral = (0.4 * z) ** 2 * air.shear
        return column.Diffusivities(neutral * factors[0], neutral * factors[1])


def night(ug, cooling, z0m=0.1, coriolis=1.2e-4):
    """`ug` is the geostrophic wind at the start and the end; `cooling` is in K/h."""
    ug, ends = np.asarray(ug, float), np.array([0.0, HOURS * 3600])
    theta = 280 - np.asarray(cooling)[:, None] * ends / 3600
    return column.Case(
        faces=FACES,
        initial=column.State(u=ug[:, :1], v=0, theta=280 + 0.004 * Z),
        surface=column.SurfaceTemperature(time=ends, theta=theta, z0m=z0m),
        coriolis=coriolis,
        ug=column.Series(ends, ug[:, :, None]),
        duration=HOURS * 3600,
    )


TRAINING = night([[5, 5], [7, 7], [10, 10], [12, 12]], [0.3, 1.0, 0.25, 0.8])
# A wind that rises past any in training, over rougher ground that cools faster, further south.
UNSEEN = night([[6, 14]], [1.5], z0m=0.3, coriolis=0.8e-4)


def profiles(mixing, case):
    run = column.simulate("gryanik2020", case, mixing, step=90, interval=1800, check_gradient=False)
    return jnp.stack([run.u, run.v, run.theta])


def train(start, iterations):
    """Fit the network to the truth's half-hourly profiles of wind and temperature alone."""
    target = profiles(Hidden(), TRAINING)
    arrays, rest = eqx.partition(start, eqx.is_array)
    vector, unravel = ravel_pytree(arrays)

    @jax.jit
    @jax.value_and_grad
    def loss(vector):
        error = profiles(eqx.combine(unravel(vector), rest), TRAINING) - target
        return jnp.log(jnp.mean(error**2))

    options = {"maxiter": iterations}
    found = minimize(
        lambda x: jax.device_get(loss(x)), vector, jac=True, method="BFGS", options=options
    )
    return eqx.combine(unravel(found.x), rest)


def errors(mixing):
    """On the unseen forcing: the RMS errors of u, v and theta, and the median ones of K_m and K_h.

    K is compared on the truth's own profiles, wherever its K_m exceeds 0.01 m2/s.
    """
    truth = profiles(Hidden(), UNSEEN)
    rms = np.sqrt(np.mean((profiles(mixing, UNSEEN) - truth) ** 2, axis=(1, 2, 3)))
    grid = column.Grid.between(FACES)

    def diffusivities(u, v, theta):
        shear = jnp.hypot(jnp.hypot(jnp.diff(u), jnp.diff(v)) / grid.spacing, 3e-4)
        n_squared = 9.81 * jnp.diff(theta) / (280 * grid.spacing)
        air = column.Sounding(0.0, grid, u, v, theta, None, shear, n_squared)
        return jnp.array([scheme(air, None)[:2] for scheme in (mixing, Hidden())])

    found, hidden = np.moveaxis(jax.jit(jax.vmap(diffusivities))(*truth[:, 0]), 0, 2)
    return rms, np.median(np.abs(found / hidden - 1)[:, hidden[0] > 0.01], axis=1)


def untrained(seed):
    return Learned(eqx.nn.MLP(2, 2, 6, 1, jnp.tanh, key=jax.random.key(seed)))


def main(seeds=3, iterations=150):
    jax.config.update("jax_enable_x64", True)
    print("| Network | RMS u, m/s | RMS v, m/s | RMS theta, K | K_m, % | K_h, % |")
    print("|---" * 6 + "|")
    for seed in range(seeds):
        start = untrained(seed)
        for name, mixing in (("untrained", start), ("trained", train(start, iterations))):
            rms, k = errors(mixing)
            cells = [f"{x:.2g}" for x in rms] + [f"{100 * x:.1f}" for x in k]
            print(f"| {name}, seed {seed} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

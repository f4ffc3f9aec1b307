"""`calibrate` under vmap, in float32 and for a GPU, and NUTS on `log_density`."""

import argparse
import time

import numpy as np

NAMES = ("gamma_m", "gamma_h", "beta_m", "beta_h")


def batched(count=200):
    import jax

    import jaxsl
    from bench.timing import print_table
    from bench.towers import noisy_tower

    def constants(obs):
        found = jaxsl.calibrate("dyer1974", obs)
        return jax.numpy.stack([found.closure.constants[name] for name in NAMES]), found.converged

    towers = [noisy_tower(120, seed) for seed in range(count)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *towers)
    rows, loop = [], None
    for label, x64 in (("a loop", True), ("`vmap`", True), ("`vmap` in float32", False)):
        with jax.enable_x64(x64):
            start = time.perf_counter()
            if loop is None:
                constants(towers[0])
                ready = time.perf_counter()
                values, converged = map(np.array, zip(*map(constants, towers), strict=True))
                loop = values
            else:
                program = jax.jit(jax.vmap(constants)).lower(batch).compile()
                ready = time.perf_counter()
                values, converged = map(np.asarray, program(batch))
        seconds = f"{ready - start:.0f}", f"{time.perf_counter() - ready:.1f}"
        apart = np.quantile(np.abs(values / loop - 1), [0.5, 0.99, 1])
        rows.append([label, *seconds, converged.sum(), *(f"{x:.0e}" for x in apart)])
    header = [f"{count} towers", "Compilation, s", "Run, s", "Converged"]
    print_table([*header, "Median difference", "99th percentile", "Largest"], rows)


def on_gpu():
    from bench.gpu_kernels import compile_for_gpu

    # The import above must come before JAX's.
    import jaxsl  # isort: skip
    from bench.towers import noisy_tower

    text = compile_for_gpu(lambda obs: jaxsl.calibrate("dyer1974", obs), noisy_tower()).as_text()
    print(f"Compiled for an A100: {text.count('callback')} host callbacks.")


def sampled(chains=4, draws=150):
    import jax
    from numpyro import diagnostics, infer

    import jaxsl
    from bench.timing import print_table

    result = jaxsl.fit("dyer1974", jaxsl.datasets.prairie_grass(), cluster="none")
    density, logs = jaxsl.log_density(result), (*NAMES, "z0m")
    names = (*logs, "displacement")

    def coded(name, value):
        return np.log(value) if name in logs else np.asarray(value)

    def potential(vector):
        drawn = dict(zip(names, [*jax.numpy.exp(vector[:-1]), vector[-1]], strict=True))
        return -density(result.closure.replace(**{x: drawn.pop(x) for x in NAMES}), **drawn)

    # The fit's covariance is the metric, which spares a long warm-up. The stable side is rejected,
    # so its constants have a density apart from the others'.
    best = np.array([coded(x, result.parameters[x].value) for x in names])
    scale = np.array([np.ptp(coded(x, result.parameters[x].interval)) / 3.92 for x in names])
    is_stable = np.char.startswith(names, "beta")
    covariance = np.outer(scale, scale) * (is_stable == is_stable[:, None])
    covariance *= [[result.correlation[a][b] for b in names] for a in names]
    starts = np.random.default_rng(0).multivariate_normal(best, 2 * covariance, chains)
    metric = {"inverse_mass_matrix": jax.numpy.asarray(covariance), "adapt_mass_matrix": False}
    kernel = infer.NUTS(potential_fn=potential, dense_mass=True, target_accept_prob=0.95, **metric)
    counts = {"num_warmup": 40, "num_samples": draws, "num_chains": chains}
    chain = infer.MCMC(kernel, **counts, chain_method="sequential", progress_bar=False)
    fields = ["accept_prob", "num_steps"]
    chain.run(jax.random.key(0), init_params=jax.numpy.asarray(starts), extra_fields=fields)
    samples = dict(zip(names, np.moveaxis(chain.get_samples(True), -1, 0), strict=True))
    extra, rows = chain.get_extra_fields(), []
    for name, own in diagnostics.summary(samples).items():
        ends, fitted = np.quantile(samples[name], [0.025, 0.975]), result.parameters[name].interval
        ratio = np.ptp(ends) / np.ptp(coded(name, fitted))
        ends = np.exp(ends) if name in logs else ends
        spans = ("{:.3g} to {:.3g}".format(*pair) for pair in (fitted, ends))
        rows.append([name, *spans, f"{ratio:.2f}", f"{own['r_hat']:.3f}", f"{own['n_eff']:.0f}"])
    print_table(["", "`fit`", "NUTS", "Ratio of widths", "R-hat", "Effective draws"], rows)
    print(f"{extra['diverging'].sum()} divergences; {extra['accept_prob'].mean():.0%} accepted.")
    print(f"A draw takes {extra['num_steps'].mean():.1f} gradients.")


if __name__ == "__main__":
    parts = {"vmap": batched, "gpu": on_gpu, "nuts": sampled}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()

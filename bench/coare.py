"""The air-sea schemes against pycoare and AirSeaFluxCode in float64."""

from functools import partial

import jax
import numpy as np

import jaxsl
from bench.peers import differences, run_air_sea_flux_code, run_pycoare, run_pycoare_36
from bench.timing import first_call, in_fresh_process, print_table, race
from bench.workload import ocean

POINTS, PEER_POINTS = 500_000, 50_000
# Each scheme has its fastest Python peer.
PEERS = {
    "coare35": ("pycoare", partial(run_pycoare, version="35")),
    "coare35 with no skin": ("pycoare", partial(run_pycoare, version="35", jcool=0)),
    "coare36": ("pycoare", run_pycoare_36),
    "ncar": ("AirSeaFluxCode", partial(run_air_sea_flux_code, method="NCAR")),
    "ecmwf": ("AirSeaFluxCode", partial(run_air_sea_flux_code, method="ecmwf", skin="ecmwf")),
}


def against_peer(name):
    jax.config.update("jax_enable_compilation_cache", False)
    inputs, (peer, run_peer) = ocean(POINTS), PEERS[name]
    on_device, few = jax.device_put(inputs), {key: x[:PEER_POINTS] for key, x in inputs.items()}
    scheme, _, variant = name.partition(" ")
    label = f"`{scheme}` {variant}".strip()
    scheme = partial(getattr(jaxsl, scheme), **({"cool_skin": False} if variant else {}))

    @jax.jit
    def three(inputs):
        fluxes = scheme(**inputs)
        return fluxes.stress, fluxes.sensible_heat_flux, fluxes.latent_heat_flux

    runners = {"all": partial(scheme, **on_device), "three": partial(three, on_device)}
    compiling, fluxes = first_call(runners["all"]), runners["all"]()
    assert np.mean(fluxes.status != jaxsl.Status.OK) < 2e-5
    apart = np.nanpercentile(differences(fluxes, run_peer(few)), 95, axis=1)
    seconds = race(runners | {"peer": partial(run_peer, few)}, 2)
    each = {key: 1e9 * x / (PEER_POINTS if key == "peer" else POINTS) for key, x in seconds.items()}
    return [
        label,
        f"{each['all']:.0f}",
        f"{peer}, {each['peer']:.0f}",
        *(f"{each['peer'] / each[key]:.1f}" for key in runners),
        f"{compiling:.1f}",
        ", ".join(f"{value:.2g}" for value in apart),
    ]


if __name__ == "__main__":
    header = ["ns a point", "Peer, ns", "Speed over it", "for three fluxes", "Compilation, s"]
    rows = [in_fresh_process(against_peer, name) for name in PEERS]
    print_table(["", *header, "95th percentile of the difference, %"], rows)

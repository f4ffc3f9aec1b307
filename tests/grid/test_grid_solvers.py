"""`jaxsl.grid` against fields made from known fluxes, and against pycoare."""

import inspect
import subprocess
import sys

import dask
import jax
import numpy as np
import pytest
import xarray as xr
from grid.cases import (
    DIMS,
    assert_like_pycoare,
    assert_same_coordinates,
    bulk_inputs,
    compilations,
    era5,
    land,
    relative_humidity,
)

import jaxsl
from jaxsl import InputError, Status, grid
from jaxsl.grid._conversion import conversion, si_unit
from jaxsl.grid._kernel import BLOCK
from jaxsl.grid._metadata import EVERY

pytestmark = pytest.mark.float64

DYER = jaxsl.closure("dyer1974")
LAND = land()


def bulk(fields=LAND, **changes):
    return grid.solve_bulk(DYER, **bulk_inputs(fields) | changes)


def assert_recovers(fluxes, fields=LAND, tolerance=1e-8):
    for name in ("ustar", "wtheta", "inv_obukhov_length"):
        scale = float(abs(fields[name]).max())
        xr.testing.assert_allclose(fluxes[name], fields[name], rtol=0, atol=tolerance * scale)


def refuse_to_compute(*_, **__):
    raise AssertionError("something was computed")


def test_one_compilation_serves_ragged_chunks_in_threads_without_x64():
    fields = land((7, 90, 131))
    assert BLOCK < 3 * 90 * 131 < 2 * BLOCK
    jax.clear_caches()
    jax.config.update("jax_enable_x64", False)
    try:
        with compilations() as seen:
            with dask.config.set(scheduler=refuse_to_compute):
                lazy = bulk(fields.chunk(time=3))
            assert lazy.ustar.chunks == ((3, 3, 1), (90,), (131,))
            fluxes = lazy.compute(scheduler="threads", num_workers=3)
            other = bulk(fields.chunk(time=2, lat=50, lon=100)).compute()
        assert not jax.config.jax_enable_x64
    finally:
        jax.config.update("jax_enable_x64", True)
    assert len(seen) == 1
    assert fluxes.ustar.dtype == lazy.ustar.dtype == np.float64
    assert_recovers(fluxes, fields)
    assert_recovers(other, fields)


def test_a_closure_may_be_named():
    assert_recovers(grid.solve_bulk("dyer1974", **bulk_inputs(LAND)))


def test_numpy_fields_give_numpy_results_in_their_precision(dtype):
    fluxes = bulk(LAND.astype(dtype), z=xr.DataArray(np.float64(10)))
    assert not fluxes.chunks
    assert {v.dtype for v in fluxes.drop_vars("status").values()} == {np.dtype(dtype)}
    assert_recovers(fluxes, tolerance=1e-8 if dtype == np.float64 else 1e-4)


def test_the_widest_field_sets_the_precision():
    narrow = LAND.astype(np.float32).chunk()
    assert bulk(narrow, z0m=LAND.z0m).ustar.dtype == np.float64
    assert bulk(narrow, z0m=LAND.z0m.astype(int)).ustar.dtype == np.float32


def test_fields_broadcast_by_name_whatever_their_order_and_chunks():
    fluxes = bulk(
        wind=LAND.wind.chunk(time=2),
        theta=LAND.theta.transpose("lon", "time", "lat").chunk(lon=3, time=3),
        z0m=LAND.z0m.T,
    )
    assert fluxes.ustar.dims == DIMS
    assert_recovers(fluxes.compute())


def test_a_new_dimension_is_a_sweep():
    z0m = xr.concat([2 * LAND.z0m, LAND.z0m], "member")
    fluxes = bulk(z0m=z0m)
    assert fluxes.ustar.dims == (*DIMS, "member")
    assert_recovers(fluxes.isel(member=1))
    assert (fluxes.ustar.isel(member=0) > LAND.ustar).all()


def test_single_points_and_empty_grids():
    point = LAND.isel(time=1, lat=2, lon=3)
    assert_recovers(bulk(point.chunk()).compute(), point)
    assert bulk(LAND.isel(time=slice(0))).ustar.shape == (0, 4, 7)


@pytest.mark.parametrize("name", ["wind", "theta", "theta_surface", "z0m"])
def test_masks_are_kept_and_spoil_no_other_point(name):
    hole = (LAND.lon == 30) & (LAND.lat > 0)
    fluxes = bulk(**{name: LAND[name].where(~hole).chunk(lon=3)}).compute()
    assert (fluxes.status == xr.where(hole, int(Status.MISSING), 0)).all()
    assert all((field.isnull() == hole).all() for field in fluxes.drop_vars("status").values())
    assert_recovers(fluxes, LAND.where(~hole))


def test_packed_and_unwritten_values_are_not_taken_for_numbers():
    wind = ((LAND.wind - 3) / 0.5).assign_attrs(scale_factor=0.5, add_offset=3.0, _FillValue=999.0)
    wind[0] = 999.0
    theta = LAND.theta.copy()
    theta[1] = 9.969209968386869e36
    fluxes = bulk(wind=wind, theta=theta)
    assert (fluxes.status[:2] == Status.MISSING).all()
    assert_recovers(fluxes.isel(time=slice(2, None)), LAND.isel(time=slice(2, None)))


@pytest.mark.parametrize("name", ["wind", "theta", "theta_surface", "z0m"])
@pytest.mark.parametrize("fill", [9999, -9999, 1e20])
def test_undeclared_fill_values_are_invalid(name, fill):
    fluxes = bulk(**{name: LAND[name].where(LAND.lon != 30, fill)})
    assert (fluxes.status == xr.where(LAND.lon == 30, int(Status.INVALID), 0)).all()


def test_units_are_converted_and_inputs_left_alone():
    changes = {
        "wind": (LAND.wind * 3600 / 1852).assign_attrs(units="knots"),
        "theta": (LAND.theta - 273.15).assign_attrs(units="degrees_C"),
        "theta_surface": (LAND.theta_surface * 1.8 - 459.67).assign_attrs(units="degF"),
        "z0m": (LAND.z0m * 100).assign_attrs(units="cm"),
        "z": xr.DataArray(0.01, attrs={"units": "km"}),
    }
    before = {name: field.copy() for name, field in changes.items()}
    assert_recovers(bulk(**changes))
    assert all(changes[name].identical(field) for name, field in before.items())


@pytest.mark.parametrize(
    ("theta", "units"),
    [(LAND.theta, "degC"), (LAND.theta - 273.15, "K"), (LAND.theta - 273.15, "")],
)
def test_a_temperature_that_belies_its_units_is_invalid(theta, units):
    assert (bulk(theta=theta.assign_attrs(units=units)).status == Status.INVALID).all()


@pytest.mark.parametrize(
    ("argument", "units"),
    [
        ("wind", "K"),
        ("wind", "m s-2"),
        ("theta", "degrees"),
        ("z", "m2 s-2"),
        ("wtheta", "W m-2"),
        ("wtheta", "cm/s"),
        ("shortwave", "J m**-2"),
        ("q", "%"),
        ("latitude", "radians"),
        ("latitude", "degrees_east"),
        ("charnock", "m"),
    ],
)
def test_other_units_are_refused(argument, units):
    with pytest.raises(InputError, match=f"{argument} has the units"):
        conversion(argument, units, argument)


@pytest.mark.parametrize("name", grid.__all__)
def test_every_numeric_argument_has_a_unit(name):
    parameters = inspect.signature(getattr(jaxsl, name)).parameters
    without = {argument for argument in parameters if si_unit(argument) == "1"}
    models = {"closure", "gustiness", "sublayer", "cool_skin"}
    switches = {"layer_mean", "ice", "neutral", "steps", "guess", "where"}
    assert without <= models | switches | {"richardson"}


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"z0m": LAND.z0m.isel(lon=slice(3))}, InputError, "7 points along lon and z0m has 3"),
        ({"z0m": LAND.z0m.sortby("lat")}, InputError, "differ in the coordinate lat"),
        ({"z0m": LAND.z0m.values}, TypeError, "no dimension names"),
        ({"z0m": [0.1, 0.2]}, TypeError, "no dimension names"),
        ({"z0m": LAND.time}, TypeError, "real numbers"),
        ({"wind": LAND.wind.assign_attrs(units="K")}, InputError, "wind has the units 'K'"),
        ({"height": 2}, TypeError, "height"),
        ({"variables": ["stress"]}, InputError, "no output 'stress'"),
    ],
)
def test_mistakes_are_reported_before_anything_is_computed(changes, error, message):
    with dask.config.set(scheduler=refuse_to_compute), pytest.raises(error, match=message):
        bulk(LAND.chunk(), **changes)


def test_coordinates_and_cf_attributes_survive_a_file(tmp_path):
    fields = LAND.assign_coords(
        area=(LAND.lat * LAND.lon).assign_attrs(units="km2"),
        crs=xr.DataArray(0, attrs={"grid_mapping_name": "latitude_longitude"}),
    )
    wind = fields.wind.assign_coords(height=10.0).assign_attrs(grid_mapping="crs", long_name="U")
    bulk(fields, wind=wind, theta=fields.theta.assign_coords(height=2.0)).to_netcdf(
        tmp_path / "f.nc"
    )
    fluxes = xr.load_dataset(tmp_path / "f.nc", decode_coords="all")
    assert_same_coordinates(fluxes, fields)
    assert fluxes.ustar.encoding["grid_mapping"] == "crs"
    assert fluxes.ustar.attrs == {
        "standard_name": "magnitude_of_surface_friction_velocity_in_air",
        "long_name": "friction velocity",
        "units": "m s-1",
        "ancillary_variables": "status",
    }
    flags = fluxes.status.attrs
    assert flags["flag_values"].dtype == fluxes.status.dtype == np.int8
    meanings = dict(zip(flags["flag_meanings"].split(), flags["flag_values"], strict=True))
    assert meanings == {code.name.lower(): code for code in Status}


def test_variables_selects_outputs_and_keeps_the_status():
    assert list(bulk(LAND.chunk(), variables="ustar")) == ["ustar", "status"]
    assert list(bulk(LAND.chunk(), variables=[])) == ["status"]


def test_prescribed_flux():
    gentle = LAND.where(LAND.inv_obukhov_length < 0.02)  # the root nearer neutral
    wtheta = gentle.wtheta.assign_attrs(units="K m s-1").chunk(time=2)
    fluxes = grid.solve_prescribed_flux(
        DYER, wind=LAND.wind, theta=LAND.theta, wtheta=wtheta, z=10, z0m=LAND.z0m
    )
    assert_recovers(fluxes.compute(), gentle)


def test_moist_solver_with_every_output(small_blocks):
    fields = LAND.where(LAND.lon != 30).chunk(time=2)
    q = xr.DataArray(8.0, attrs={"units": "g/kg"})
    fluxes = grid.solve_fluxes(
        DYER,
        u=(0.6 * fields.wind).assign_attrs(standard_name="eastward_wind"),
        v=(-0.8 * fields.wind).assign_attrs(standard_name="northward_wind"),
        **{name: LAND[name] for name in ("theta", "theta_surface", "z0m")},
        z=10,
        q=q,
        q_surface=0.008,
        pressure=xr.DataArray(900, attrs={"units": "hPa"}),
        variables=EVERY,
    ).compute()
    assert_recovers(fluxes, fields)
    density = 90000 / (287.04 * fields.theta * (1 + 0.61 * 0.008))
    xr.testing.assert_allclose(fluxes.stress_v, -0.8 * density * fields.ustar**2, rtol=1e-7)
    assert fluxes.stress_v.standard_name == "surface_downward_northward_stress"
    assert float(abs(fluxes.latent_heat_flux).max()) < 1e-9
    masked = fluxes.drop_vars(["status", "extrapolated"]).sel(lon=30)
    assert [name for name, field in masked.items() if field.notnull().any()] == []


def test_coare_in_float32_with_a_field_inside_a_model(small_blocks):
    sea = era5()
    given = sea.astype(np.float32).chunk(time=3)
    fluxes = grid.coare35(
        wind=np.hypot(given.u10, given.v10),
        temperature=given.t2m,
        relative_humidity=(100 * relative_humidity(given)).assign_attrs(units="%"),
        sea_temperature=given.sst,
        pressure=given.sp,
        shortwave=(given.ssrd / 3600).assign_attrs(units="W m-2"),
        longwave=(given.strd / 3600).assign_attrs(units="W m-2"),
        latitude=given.lat,
        z_theta=2,
        gustiness=jaxsl.Gustiness(boundary_layer_height=(given.blh / 1e3).assign_attrs(units="km")),
    )
    assert fluxes.stress.dtype == np.float32
    assert_like_pycoare(fluxes.compute(), sea)


def test_a_missing_package_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"jaxsl\[netcdf\]"):
        bulk()


def test_importing_loads_neither_pandas_nor_xarray():
    code = "import sys, jaxsl.grid; print(*{'pandas', 'xarray', 'dask'} & set(sys.modules))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == ""


def test_tiles_steps_and_the_balances_own_units():
    wind = xr.DataArray([5.0, np.nan], dims="x")
    air = {"theta": 290, "theta_surface": 290, "z": 10, "z0m": 0.1}
    found = grid.solve_bulk("dyer1974", wind=wind, where=wind.notnull(), steps=2, **air)
    np.testing.assert_allclose(found.ustar, [0.4 * 5 / np.log(100), 0])
    assert conversion("surface_resistance", "s cm-1", "").scale == 100
    assert conversion("heat_capacity", "kJ m-2 K-1", "").scale == 1000
    with pytest.raises(TypeError, match="longwave"):
        grid.solve_energy_balance(
            "dyer1974", wind=wind, theta=290, z=10, z0m=0.1, shortwave=0, albedo=0
        )

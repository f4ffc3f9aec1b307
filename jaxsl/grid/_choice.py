"""Decide what the files and options mean: the solver, and where each of its inputs comes from."""

import contextlib
import dataclasses
import math
import re
from typing import Any, NamedTuple

import xarray as xr

from jaxsl._core.errors import InputError
from jaxsl.grid import _roles as roles
from jaxsl.grid._conversion import conversion, si_unit
from jaxsl.grid._search import find, height_of, is_time_mean, refuse_contradiction, standard_name
from jaxsl.grid._site import entries_of, flags_for, roles_in
from jaxsl.grid._sums import seems_to_run_on
from jaxsl.io.meanings._meaning import NEUTRAL_WIND
from jaxsl.io.meanings._needs import (
    HEIGHT_OF,
    RADIATION,
    WAVE_HEIGHT,
    Need,
    might_hold,
    number_in,
    says_skin,
)
from jaxsl.io.sea._schemes import SCHEMES, gust_depth
from jaxsl.io.tables._cf import flags_of, is_a_flag
from jaxsl.io.tables._names import is_neutral_wind
from jaxsl.io.tables._site import SiteKeys
from jaxsl.io.tables._symbols import product
from jaxsl.physics._thermodynamics import pressure_above
from jaxsl.physics.constants import STANDARD_PRESSURE


def _joules(units: str) -> float | None:
    """The J/m2 in a unit of energy by area."""
    size, symbols = product(re.sub(r"^(J|W ?s) ?(?=[m/])", "J ", units)) or (None, None)
    return size if symbols == ({("J", 1)}, {("m", 2)}) else None


class Source(NamedTuple):
    """A variable's name or a number; the values over `divisor` are in `units`.

    If they are sums that `run_on` through the day, that holds once they are differenced.
    """

    value: str | float
    units: str
    origin: str
    divisor: float = 1.0
    run_on: bool = False


@dataclasses.dataclass
class Request:
    """The user's options. In `use`, None turns a role off."""

    solver: str | None = None
    use: dict[str, str | None] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    accumulation: float | None = None
    cool_skin: bool | None = None
    gusts: bool = False
    keep_masked: bool = False
    running_sums: bool | None = None
    site: SiteKeys = dataclasses.field(default_factory=SiteKeys)


class Choice:
    """The reading of `headers` that a request asks for. `notes` tell what else a user must know."""

    def __init__(self, headers: dict[str, xr.DataArray], listed: list[str], request: Request):
        self.entries, site = entries_of(request.site, headers), request.site
        hidden = {name for name, entry in self.entries.items() if entry.get("variable") == "ignore"}
        self._every = headers
        self._headers = {name: header for name, header in headers.items() if name not in hidden}
        stated = {
            k: str(x) for k in ("z0m", "d", "latitude") if (x := getattr(site, k)) is not None
        }
        self._request = dataclasses.replace(
            request, use=stated | roles_in(self.entries) | request.use
        )
        self._unmet: list[Need] = []
        self._listed = ", ".join(listed[:30]) + (", ..." if len(listed) > 30 else "")
        self._listed = self._listed or "nothing (groups are not read)"
        self.sources: dict[str, Source] = {}
        self.notes: list[str] = []
        self._check_request()
        self.solver = request.solver or self._likely_solver()
        self.scheme = SCHEMES.get(self.solver)
        self.gusts = request.gusts or bool(self.scheme and self.scheme.gustiness)
        for need in roles.NEEDS[self.solver]:
            self._meet(need)
        self.cool_skin = bool(self.scheme and self.scheme.has_skin) and self._wants_skin()
        for need in self._further_needs():
            self._meet(need)
        self._find_heights()
        self._prefer_the_speed()
        if self.scheme and "u" in self.sources:
            self._meet(roles.CURRENT)
        self.conventions = self._conventions()
        if self.scheme and not request.keep_masked:
            self._find_masks()
        self._name_what_might_serve()
        self.flags = {} if site.keep_flagged else self._flags()
        if unused := [r for r, text in request.use.items() if text and r not in self.sources]:
            raise InputError(
                f"the solver {self.solver} would not use {unused[0]} here; leave it out, "
                "or choose another --solver"
            )

    def _names_in_use(self) -> list[str]:
        return [source.value for source in self.sources.values() if isinstance(source.value, str)]

    def _spare(self, role: str) -> str:
        """The unused variables that may hold a role."""
        unused = {
            name: (f"{standard_name(x)} {x.attrs.get('long_name', '')}", str(x.attrs.get("units")))
            for name, x in self._headers.items()
            if name not in (*self._names_in_use(), *x.dims)
            and x.dtype.kind in "fiu"
            and not any(note.startswith(f"not used: {name} ") for note in self.notes)
        }
        return "" if role in self._request.use else might_hold(role, unused)

    def _name_what_might_serve(self) -> None:
        for role in (need.roles[0] for need in self._unmet):
            if spare := self._spare(role):
                fate = "assumed" if role in self.sources else "not used"
                self.notes.append(
                    f"{role} is {fate}, but {spare} may hold it; see --use {role}=NAME"
                )
                if role in self.sources:
                    self.sources[role] = self.sources[role]._replace(origin="assumed")

    def _flags(self) -> dict[str, dict[str, list]]:
        flags = {
            n: flags_for(n, self._every, self.entries.get(n, {})) for n in self._names_in_use()
        }
        self.notes += [
            f"values of {name} that {' or '.join(own)} rejects are MISSING; see --keep-flagged"
            for name, own in flags.items()
            if own
        ]
        self.notes += [
            f"{flag} may flag {name}, but does not explain its codes; set `flag` in a site file"
            for name in flags
            for flag in flags_of(name, self._every[name].attrs)
            if flag in self._every and not flags[name] and is_a_flag(flag)
            if "flag_meanings" not in self._every[flag].attrs
        ]
        return flags

    def _check_request(self) -> None:
        request = self._request
        if request.solver not in (None, *roles.NEEDS):
            choices = ", ".join(roles.NEEDS)
            raise InputError(f"there is no solver {request.solver!r}; choose from {choices}")
        if unknown := request.use.keys() - roles.ROLES.keys():
            raise InputError(f"--use knows no {min(unknown)}; choose from {', '.join(roles.ROLES)}")
        if unknown := request.units.keys() - self._headers.keys():
            raise InputError(f"--units names {min(unknown)}, but the files hold {self._listed}")
        if request.accumulation is not None and not 0 < request.accumulation < math.inf:
            raise InputError("--accumulation must be a positive number of seconds")
        if request.gusts and request.solver == "bulk":
            raise InputError("the solver bulk has no gusts; choose --solver fluxes")

    def _likely_solver(self) -> str:
        named = {role for role, text in self._request.use.items() if text}

        def present(role: str) -> bool:
            return role not in self._request.use and find(role, self._headers) is not None

        if named & {"ground_conductance", "surface_resistance"}:
            return "energy-balance"
        if named & {"heat_flux", "downward_heat_flux"}:
            return "prescribed-flux"
        on_land = named & {"z0m", "surface_temperature"}
        if "sea_temperature" in named or (not on_land and present("sea_temperature")):
            return "coare35"
        if "surface_temperature" in named or present("surface_temperature"):
            return "fluxes"
        return (
            "prescribed-flux" if present("heat_flux") or present("downward_heat_flux") else "fluxes"
        )

    def _wants_skin(self) -> bool:
        if self._request.cool_skin is not None:
            return self._request.cool_skin
        name = self.sources["sea_temperature"].value
        header = self._header("sea_temperature")
        if header is not None and (
            says_skin(name, standard_name(header), header.attrs.get("long_name"))
            or "surface_temperature" in (standard_name(header), roles.known_name(header).role)
        ):
            self.notes.append(f"{name} is the temperature of the skin, so no cool skin is added")
            return False
        return True

    def _further_needs(self) -> list[Need]:
        if self._request.cool_skin is not None and not (self.scheme and self.scheme.has_skin):
            raise InputError(f"{self.solver} has no cool skin; only coare35, coare36 and ecmwf do")
        moisture = roles.MOISTURE.get(self.solver)
        if moisture and moisture not in self.sources:
            self.notes.append(
                f"the air is taken as dry; for evaporation give --use {moisture}=NAME"
            )
        if (moisture or self.solver == "bulk") and not self.sources.keys() & {"z0h", "log_z0h"}:
            self.notes.append("z0h is taken equal to z0m; for another give --use z0h=NAME|NUMBER")
        return [
            *(RADIATION if self.cool_skin else ()),
            *([Need("boundary_layer_height", gust_depth(self.solver))] if self.gusts else ()),
            *([WAVE_HEIGHT] if self.sources.keys() & {"phase_speed", "peak_period"} else ()),
            *([roles.HUMIDITY] if moisture in self.sources else ()),
        ]

    def _header(self, role: str) -> xr.DataArray | None:
        """The variable that plays a role, unless none or a number does."""
        return self._headers.get(str(self.sources[role].value)) if role in self.sources else None

    def _is_neutral(self, wind: xr.DataArray) -> bool:
        name, described = str(wind.name), f"{standard_name(wind)} {wind.attrs.get('long_name')}"
        return self.entries.get(name, {}).get("neutral", is_neutral_wind(name, described.lower()))

    def _prefer_the_speed(self) -> None:
        """Means of u and v fall short of the mean speed. At one instant they add the direction."""
        u, use = self._header("u"), self._request.use
        if u is None:
            return
        with contextlib.suppress(InputError):  # A speed that cannot be used does not bar u and v.
            only_pair = (use.get("u") or use.get("v")) and not use.get("wind")
            speed = None if only_pair else self._source("wind")
            header = self._headers[str(speed.value)] if speed else u
            if (
                speed
                and header.dims == u.dims
                and self._is_neutral(header) <= self._is_neutral(u)
                and height_of("wind", header)[0] == height_of("u", u)[0]
            ):
                self.sources = {"wind": speed} | self.sources
        if is_time_mean(u) and "wind" in self.sources:
            del self.sources["u"], self.sources["v"]
        elif is_time_mean(u):
            self.notes.append(
                f"{u.name} is a mean over time, and mean components give too low a speed where "
                "the wind turns; add the mean speed, such as sfcWind or si10"
            )

    def _conventions(self) -> dict[str, Any]:
        """What the producer means by its humidity and its wind, as options of the recipes."""
        options: dict[str, Any] = {}
        pair = [x for x in map(self._header, "uv") if x is not None]
        if len({*map(self._is_neutral, pair)}) > 1:
            raise InputError("only one of u and v is a neutral wind; name a pair with --use")
        if (humidity := self._header("relative_humidity")) is not None:
            said = re.search(r"(respect to|over) ice", str(humidity.attrs.get("comment")))
            if said or roles.producer(humidity).get("humidity_over_ice"):
                options["humidity_over_ice"] = True
                self.notes.append(f"{humidity.name} is relative to ice below 0 degC")
        wind = self._header("wind" if "wind" in self.sources else "u")
        if wind is not None and self._is_neutral(wind):
            if not self.scheme:
                raise InputError(f"{wind.name}: {NEUTRAL_WIND}; name that with --use")
            options["neutral"] = True
            self.notes.append(f"{wind.name} is solved as a neutral wind")
        if wind is not None and "z0m" in self.sources and roles.known_name(wind).height == 10:
            terrain = roles.producer(wind).get("open_terrain")
            if terrain and not self._request.use.get("z"):
                options |= {f"open_{key}": value for key, value in terrain.items()}
                self.notes.append(
                    f"{wind.name} is for open terrain of z0m {terrain['z0m']} m, and is corrected "
                    "to z0m where that is larger; --use z=10 takes it as it is"
                )
            elif not terrain and self.sources["z0m"].value == "fsr":
                self.notes.append(
                    f"if {wind.name} is ECMWF's, it is for open terrain of z0m 0.03 m and gives "
                    "too large a stress over fsr; the attribute GRIB_centre = ecmf corrects it"
                )
        flux = self._header("downward_heat_flux")
        if flux is not None and "name" not in roles.producer(flux):
            self.notes.append(f"{flux.name} is taken as positive downward; NCEP's is upward")
        return options

    def _find_masks(self) -> None:
        for need in roles.OPEN_WATER:
            self._meet(need)
        masked = {roles.MASKS[role][0] for role in self.sources if role in roles.MASKS}
        if lacking := [what for what in ("land", "sea ice") if what not in masked]:
            self.notes.append(
                f"no mask of {' or '.join(lacking)} was found, so any that has a sea temperature "
                "is solved as open water; add a file with one"
            )

    def _meet(self, need: Need) -> None:
        choices, lacking = need.alternatives(self._request.use), []
        for choice in choices:
            found = {role: self._source(role, need) for role in choice}
            lacking += [role for role, source in found.items() if not source]
            if all(found.values()):
                self.sources |= {role: source for role, source in found.items() if source}
                return
        first = need.roles[0]
        self._unmet.append(need)
        if first == "pressure" and (elevation := self._request.site.elevation) is not None:
            usual = round(float(pressure_above(STANDARD_PRESSURE, elevation)))
            self.sources[first] = Source(usual, "Pa", "assumed from the site's elevation")
        elif need.default is not None:
            self.sources[first] = Source(need.default, si_unit(first), "assumed: none found")
        elif not need.optional:
            wanted = " or ".join(" and ".join(choice) for choice in choices)
            spare = f"{self._spare(first)} may hold it, so " * bool(self._spare(first))
            role = "wind" if spare and {"u", "v", "wind"} <= {*lacking} else lacking[0]
            raise InputError(
                f"the solver {self.solver} needs {wanted}, but the files hold {self._listed}; "
                f"{spare}name a variable or a number with --use {role}=..."
            )

    def _source(self, role: str, need: Need | None = None) -> Source | None:
        if role not in self._request.use:
            name = find(role, self._headers)
            if name is None:
                return None
            named = roles.known_name(self._headers[name]).role == role
            origin = "by its name" if named else "by its standard name"
            refuse_contradiction(role, self._headers[name])
            return self._variable(role, name, origin, spare=need in RADIATION)
        text = self._request.use[role]
        if text is None:
            return None
        if text in self._headers:
            refuse_contradiction(role, self._headers[text])
            return self._variable(role, text, "given")
        if (number := number_in(text)) is None:
            raise InputError(
                f"{role}={text} is neither a number nor a variable; the files hold {self._listed}"
            )
        return Source(number, si_unit(role), "given")

    def _variable(self, role: str, name: str, origin: str, spare: bool = False) -> Source | None:
        """A `spare` one is passed over, with a note, if it is a sum over an unknown time."""
        header = self._headers[name]
        if header.dtype.kind not in "fiu":
            raise InputError(f"{name} holds no numbers; name another with --use {role}=NAME")
        units = self.entries.get(name, {}).get("unit", str(header.attrs.get("units", "")))
        units = self._request.units.get(name, units).strip()
        if si_unit(role) == "W/m2" and _joules(units):
            return self._sum(role, name, units, origin, spare)
        try:
            conversion(role, units, f"{name}, taken for {role},")
        except InputError as error:
            raise InputError(f"{error} with --units {name}=UNIT") from None
        if not units:
            units, origin = si_unit(role), f"{origin}; it has no units, so these are assumed"
        return Source(name, units, origin)

    def _sum(self, role: str, name: str, units: str, origin: str, spare: bool) -> Source | None:
        header, period = self._headers[name], self._request.accumulation
        size, run_on = _joules(units) or 1.0, self._request.running_sums
        if run_on or (run_on is None and roles.producer(header).get("running_sums")):
            return Source(
                name, "W m-2", f"{origin}; {units} since 00 UTC, differenced", 1 / size, True
            )
        if period is None:
            problem = (
                f"{name} is a sum in {units}; give its period with --accumulation SECONDS, or "
                "--running-sums if it runs on from 00 UTC"
            )
            if not spare:
                raise InputError(problem)
            self.notes.append(f"not used: {problem}")
            return None
        if run_on is None and seems_to_run_on(role, header, period / size):
            raise InputError(
                f"{name} looks like a sum that runs on through the day, as ERA5-Land's do, and not "
                f"like one over {period:g} s; --running-sums differences it, and --no-running-sums "
                "takes it as it is"
            )
        return Source(name, "W m-2", f"{origin}; {units} over {period:g} s", period / size)

    def _height(self, role: str) -> Source | None:
        level, name = HEIGHT_OF[role], self.sources[role].value
        if self._request.use.get(level):
            return self._source(level)
        if not isinstance(name, str):
            if level != "z_q":
                raise InputError(f"{role} is a number; give its height with --use {level}=NUMBER")
            return self.sources["z_theta"]._replace(origin="assumed: that of the temperature")
        height, origin = self.entries.get(name, {}).get("height"), "given"
        if not height:
            height, origin = height_of(role, self._headers[name], self._request.site.height)
        if not isinstance(height, str):
            return Source(height, "m", origin)
        if height not in self._headers:
            raise InputError(
                f"the heights {height} of {name} are in no file; correct the site file"
            )
        return self._variable(level, height, origin)

    def _find_heights(self) -> None:
        for role in [role for role in self.sources if role in HEIGHT_OF]:
            source = self._height(role)
            assert source is not None
            if self.sources.setdefault(HEIGHT_OF[role], source).value != source.value:
                raise InputError("u and v are at different heights; name a pair with --use")

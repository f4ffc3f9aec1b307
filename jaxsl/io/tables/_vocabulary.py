"""The words of column names, in lower case and without separators."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_STEMS = {
    "wind_speed": """ws wspd wsp wspeed spd speed wind windspeed windspd windsp wndspd wnd wndspeed
        windvelocity windvel vel velocity anem anemo anemometer ff ffms vhor uhor wsh hws wshor
        windgeschwindigkeit windgeschw wg vent vitesse vitessevent viento velocidad vv
        windsnelheid vindhastighet vind umag""",
    "wind_u": "u ux uwind windu uwnd ucomp ucomponent ueast eastwardwind zonalwind ua ubar",
    "wind_v": "v uy vwind windv vwnd vcomp vcomponent vnorth northwardwind meridionalwind va",
    "air_temperature": """t ta tair airt at temp tmp temperature airtemp airtemperature tempair
        temperatureair airtmp atemp atmp tc airtc airtf airtk tempc tempf tdry drybulb tdb
        drybulbtemp drybulbtemperature temperatur lufttemperatur temperatura temperatuur tt
        ambienttemp ambienttemperature tamb thermocouple""",
    "potential_temperature": """theta th pt tpot pott pottemp potentialtemp
        potentialtemperature airpotentialtemperature pottemperature""",
    "specific_humidity": "q qv qa qair spechum specifichumidity spechumidity shum huss",
    "mixing_ratio": "mr mixr mixingratio humiditymixingratio watervapormixingratio",
    "vapour_pressure": """e ea vp vap vappres vappress vaporpressure vapourpressure pvap
        watervaporpressure watervapourpressure dampfdruck""",
    "dew_point": """td tdew dew dewpoint dewpt dewp dp dpt dewpointtemp dewpointtemperature tdp
        dewtemp taupunkt""",
    "relative_humidity": """rh relhum relh relhumidity relativehumidity humidity hum rhum airrh
        rhair hr rf feuchte luftfeuchte relfeuchte humidite humedad""",
    "vapour_density": "h2o rhov ah abshum absolutehumidity watervapordensity vapordensity",
    "surface_temperature": """tsurf tsurface tsfc tskin skt surftemp surfacetemp surfacetemperature
        sfctemp skintemp skintemperature tempsurf tempsurface tempskin thetasurface thetasfc""",
    "surface_humidity": "qsurf qsurface qsfc qskin",
    "ustar": "ustar ust ustr frictionvelocity ufric",
    "uw": "uw wu uxuz uzux",
    "vw": "vw wv uyuz uzuy",
    "sensible_heat_flux": """h hs hc shf qh sensible sensibleheat sensibleheatflux heatflux hflux
        wt wtheta wth kinematicheatflux""",
    "buoyancy_flux": "wts wtc wtv wthetav wthv wtsonic tsuz uzts buoyancyflux hv",
    "latent_heat_flux": "le lhf qe hl lve latent latentheat latentheatflux",
    "moisture_flux": "wq wh2o moistureflux",
    "wind_direction": """wd wdir dir direction winddir winddirection wnddir vane windvane dd
        windfromdirection windrichtung wr""",
    "pressure": """p pa pres press pressure airpressure airpres airpress pair bp baro barometer
        barometricpressure baropressure atmosphericpressure patm stationpressure luftdruck psfc
        surfacepressure pression presion patmos barop""",
    "height": """z height heights hgt ht zagl measurementheight sensorheight heightaboveground
        hohe hoehe hauteur altura""",
}
VARIABLE_OF = {stem: variable for variable, stems in _STEMS.items() for stem in stems.split()}
# These stems do not say that the sensor is in the air, or are too short to trust alone.
VAGUE = _words("t temp tmp temperature temperatur temperatura temperatuur tc tt at th u v e q")
UNIT_OF = {"airtc": "degC", "tempc": "degC", "airtf": "degF", "tempf": "degF", "airtk": "K"}
KINEMATIC = _words("wt wtheta wth kinematicheatflux wts wtc wtv wthetav wthv wtsonic tsuz uzts")

_VETOES = {
    "not a mean": """std sd stdev stddev stdv sdev dev deviation sig sigma var variance rms max mx
        maximum min mn minimum gust gusts gst peak pk lull tmx tmn tx tn hi lo high low highest
        lowest med median skew skewness kurt kurtosis ti turb turbulence intensity range tot total
        sum err error unc uncertainty randunc rand stderr iqr prime sdu run boe rafale""",
    "a flag or a count": """qc qa flag flags flg qf quality status diag diagnostic valid count
        counts cnt num samples nsamples avail availability spikes ssitc test scf code ok mask""",
    "not in the air": """soil sol boden suelo ground gnd grnd depth deep ts tsoil tg water sea sst
        snow ice skin surf sfc surface leaf bole stem road grass swc vwc""",
    "an instrument's own reading": """panel logger box case body batt battery internal int
        enclosure cell dome rad ir heater volt volts voltage mv raw offset slope""",
    "another quantity": """wet wetbulb tw twb virtual virt tv thetav sat saturation deficit vpd diff
        delta difference grad gradient shear veer vertical vert chill index star strg storage un
        era model modelled modeled pred fit anomaly globe equivalent neutral apparent
        msl mslp slp qnh qff asl amsl reduced tendency""",
}
VETO_OF = {word: reason for reason, words in _VETOES.items() for word in words.split()}
# These words say which surface is meant, or how it was measured.
OF_A_SURFACE = _words("snow ice sea water grass skin surface ir rad radiometric")

# A number after one of these words counts something, and is no height.
COUNTING = _words("level lev lvl ch chan channel sensor boom no nr port probe")
# A number attached to one of these names a model or a mast, as in HMP45.
MAKES = _words(
    """csat usa gill rmy young thies vaisala hmp rotronic metek lufft nrg risoe campbell cs ptb wxt
    wmt windsonic windmaster setra tower twr mast"""
)
LEVELS = _words("top mid middle bottom upper lower")
# These words leave a mean a mean: the statistic, the place, and kinds of instrument.
_HARMLESS = _words(
    """avg ave av average averaged mean mittel mw moy bar smp sample at agl above air amb ambient
    atm atmos atmospheric obs observed measured meas value val horizontal horiz hor scalar met cup
    prop propeller sonic asp aspirated wvt wvc cov covar covariance in of the primary secondary
    redundant main"""
)
NEUTRAL = _HARMLESS | (COUNTING - {"no"}) | MAKES | LEVELS
BOOMS = _words("n s e w ne nw se sw nne ene ese sse ssw wsw wnw nnw north south east west a b c")

# The names below count in one kind of file only. Each is a pattern of a name's words joined, with
# its variable and any unit that it implies. The first that matches counts.
_STD, _VAR = "(sigma|sig|stdev|stddev|stdv|std|sd|standarddeviation)", "(variance|var)"
_W = "(w|uz|verticalwind(speed)?)"
_SONIC_T = "(t(emp(erature)?)?(s|son|sonic)|sonict(emp(erature)?)?)"
TOWER_NAMES = (
    (f"{_STD}{_W}|{_W}{_STD}", "sigma_w", ""),
    (f"{_VAR}{_W}|{_W}{_VAR}|ww|uzuz", "sigma_w", "m2/s2"),
    (f"{_STD}{_SONIC_T}|{_SONIC_T}{_STD}|sigma(t|theta)", "sigma_theta", ""),
    (f"{_VAR}{_SONIC_T}|{_SONIC_T}{_VAR}|tsts|tctc", "sigma_theta", "K2"),
    ("co2(conc(entration)?|molefraction|mixingratio|(molar)?density)?", "co2", ""),
    ("(fc|fco2|co2flux|fluxco2)(wpl|molar|mass)?|wco2", "co2_flux", ""),
)
SONIC_NAMES = (
    ("(wind|sonic)?(u|[uv]x)(wind)?|(wind)?x", "wind_u", ""),
    ("(wind|sonic)?(v|[uv]y)(wind)?|(wind)?y", "wind_v", ""),
    ("(wind|sonic)?(w|[uv]z)(wind)?|(wind)?z|verticalwind", "wind_w", ""),
    (f"{_SONIC_T}|tv(irt?(ual)?)?|(virtual|acoustic)t(emp(erature)?)?", "sonic_temperature", ""),
    ("sos|speedofsound|sound(speed|velocity)|cs(ound|onic)", "speed_of_sound", ""),
    ("tc?|temp|temperature|theta", "air_temperature", ""),
)
_TEMP, _DOWN = "t(e?mp|emperature)?", "(dn|down|downward|downwelling|in|incoming|d)"
_CURRENT = "cur(r|rent)?"
SEA_NAMES = (
    ("wind|(true)?windspeed|truewind|tws|wspd|spd", "wind_speed", ""),
    ("u", "wind_u", ""),
    ("v", "wind_v", ""),
    ("(true)?winddir(ection)?|wdir|wd|twd", "wind_direction", ""),
    (f"u{_CURRENT}|{_CURRENT}(u|east(ward)?)", "current_u", ""),
    (f"v{_CURRENT}|{_CURRENT}(v|north(ward)?)", "current_v", ""),
    (f"cspd|{_CURRENT}(speed|spd)", "current_speed", ""),
    (f"cdir|{_CURRENT}dir(ection)?", "current_direction", ""),
    ("(air)?temperature|t|ta|tair|atmp", "air_temperature", ""),
    ("relativehumidity|rh", "relative_humidity", ""),
    ("dewpoint|dewp", "dew_point", ""),
    ("specifichumidity|q", "specific_humidity", ""),
    (
        f"(sea|sst)?(surface)?skin(sst|{_TEMP})?|{_TEMP}skin|skt|sstir|irsst",
        "surface_temperature",
        "",
    ),
    (f"(sea(surface|water)?|water){_TEMP}|{_TEMP}(sea|water)", "sea_temperature", ""),
    ("sst|ts|tsnk|tsg|wtmp|wtemp", "sea_temperature", ""),
    ("(air)?pressure|p|pres|bar", "pressure", ""),
    ("sea(level)?pressure|m?slp|msl", "sea_level_pressure", ""),
    (
        f"rs|radsw|swr|rsds|solar(rad|radiation)?|(sw|shortwave)(radiation)?{_DOWN}?",
        "shortwave",
        "",
    ),
    (f"rl|radlw|lwr|rlds|(lw|longwave)(radiation)?{_DOWN}?", "longwave", ""),
    ("lat|latitude", "latitude", ""),
    ("lon|long|longitude", "longitude", ""),
    ("zi|blh|boundarylayerheight", "boundary_layer_height", ""),
    ("ss|sss|ssps|psal|sal|salinity", "salinity", ""),
    ("cp|phasespeed", "phase_speed", ""),
    ("dpd|peakperiod", "peak_period", ""),
    ("sigh|wvht|swh|(significant)?waveheight", "wave_height", ""),
    ("rain(rate)?|rrate", "rain", ""),
    ("ztsg|tsdepth|seadepth", "sea_depth", ""),
    ("z", "height", ""),
)
# A column that is not used may still hold a quantity if its name or description has these.
HINTS = {
    "wind_speed": r"wind|wsp|sp(ee)?d|\bws",
    "air_temperature": r"temp|\bta?\b|air",
    "relative_humidity": r"hum|\brh|relh|dew|vap|\b(td|d m)\b",
    "sea_temperature": r"sst|sea|water|temp|\bts|tsg",
    "surface_temperature": r"sk(in|t)|surf|sfc|\bt[sg]",
    "pressure": r"pres|baro|slp|psfc|psurf|\b(p|pa|bp|bar|atms|patm|pair)\b",
    "shortwave": r"short|solar|\bsw(?![ch])|sw\b|glob|pyran|irrad|\bs?rad\b|\b(rs|ghi|g|ssrd)\b",
    "longwave": r"long.?wave|\blw|lw\b|pyrge|thermal|infrared|\b(rl|pir|strd)\b",
    "latitude": r"lat(itude)?\b",
    "longitude": r"lon(g|gitude)?\b",
    "boundary_layer_height": r"pbl|blh|boundary|mix(ed|ing).(layer|height)|\bzi\b",
    "salinity": r"\bp?sal|\bss(s|ps)?\b",
    "rain": r"rain|precip|prcp|\b(pr|tp)\b",
    "phase_speed": r"phase|period|\b(tp|cp|dpd)\b",
    "wave_height": r"wave.?h|\b(hs|swh|hm|wvht)\b",
    "current_u": r"\b[uv]?curr?(ent)?s?\b|water.veloc",
    "z0m": r"rough|\bz ?[0o]",
}

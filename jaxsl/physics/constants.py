"""Physical constants, in SI units."""

from jaxsl._core import validation

GRAVITY = 9.81
KAPPA = 0.4
ZERO_CELSIUS = 273.15
HEAT_CAPACITY = 1004.67  # dry air at constant pressure, J/(kg K)
GAS_CONSTANT = 287.04  # dry air, J/(kg K)
MOLAR_MASS_RATIO = 0.622  # water vapour over dry air
VIRTUAL_COEFFICIENT = 0.61  # theta_v = theta (1 + 0.61 q)
DRY_LAPSE_RATE = GRAVITY / HEAT_CAPACITY
STEFAN_BOLTZMANN = 5.67e-8  # W/(m2 K4)
SEA_DENSITY = 1022.0  # kg/m3
SEA_HEAT_CAPACITY = 4000.0  # J/(kg K)
STANDARD_PRESSURE = 101325.0
LOWEST_TEMPERATURE = validation.LOWEST_TEMPERATURE  # 150 K
# Downward radiation in W/m2. Pyranometers read below 0 at night.
SHORTWAVE_RANGE, LONGWAVE_RANGE = (-50.0, 2500.0), (0.0, 900.0)

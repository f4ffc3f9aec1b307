"""The ordinary flaws of a tower and its site. Each vanishes at its starting constants."""

from jaxsl._core.parameters import declared
from jaxsl.inference.model.terms._cups import Cups
from jaxsl.inference.model.terms._divergence import Divergence
from jaxsl.inference.model.terms._fetch import Fetch
from jaxsl.inference.model.terms._radiation import Radiation

FLAWS = (Divergence, Fetch, Cups, Radiation)
FLAW_CONSTANTS = tuple(name for flaw in FLAWS for name in declared(flaw))
# A constant follows the field of `Nuisance` that has its name, unless it is listed here.
SWITCHES = {"heat_divergence": "divergence", "stress_gradient": "fetch", "rose": "direction"}

"""The published forms of phi, to combine freely in a `Closure`."""

from jaxsl.closures.forms._brutsaert import Brutsaert, ChengBrutsaert
from jaxsl.closures.forms._cabauw import BeljaarsHoltslag, HoltslagDeBruin
from jaxsl.closures.forms._capped import Capped
from jaxsl.closures.forms._convective import Fairall, Wilson
from jaxsl.closures.forms._free import FreeStable, FreeUnstable
from jaxsl.closures.forms._hansen import Hansen
from jaxsl.closures.forms._kansas import Dyer, LogLinear
from jaxsl.closures.forms._monin import Monin, MoninObukhov
from jaxsl.closures.forms._power_laws import Holzman, Obukhov, RossbyMontgomery, Sverdrup
from jaxsl.closures.forms._sheba import Grachev, Gryanik

__all__ = [
    "BeljaarsHoltslag",
    "Brutsaert",
    "Capped",
    "ChengBrutsaert",
    "Dyer",
    "Fairall",
    "FreeStable",
    "FreeUnstable",
    "Grachev",
    "Gryanik",
    "Hansen",
    "HoltslagDeBruin",
    "Holzman",
    "LogLinear",
    "Monin",
    "MoninObukhov",
    "Obukhov",
    "RossbyMontgomery",
    "Sverdrup",
    "Wilson",
]

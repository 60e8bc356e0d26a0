"""Edge distributions with their canonical links, one file each. Importing them does not import Numba."""

from model_core.errors import InputError
from model_core.families.base import Family
from model_core.families.bernoulli import Bernoulli
from model_core.families.gaussian import Gaussian
from model_core.families.poisson import Poisson

__all__ = ["FAMILIES", "Family", "get_family", "register_family"]

FAMILIES: dict[str, Family] = {}


def register_family(family: Family) -> None:
    """Let every estimator of this process take `family=family.name`.

    The service and other processes do not learn of it, and a saved model needs it registered again.
    """
    if not isinstance(family, Family):
        raise InputError(f"A family must be an instance of a subclass of Family, got {family!r}.")
    if family.name in FAMILIES:
        raise InputError(f"There is already a family named {family.name!r}.")
    FAMILIES[family.name] = family


def get_family(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(f"family must be one of {', '.join(FAMILIES)}, got {name!r}.")
    return FAMILIES[name]


register_family(Bernoulli())
register_family(Gaussian())
register_family(Poisson())

"""What bystanders keep: beside ordinary loads, against a vif, and beside floods."""
from xenlab.host import say

from . import floods, loads
from .results import Plan, Row
from .site import Lab, Site


def fairness(site: Site, plan: Plan) -> list[Row]:
    if not isinstance(site, Lab):
        say("Fairness is measured only in the lab")
        return []
    return loads.beside_loads(site, plan) + floods.beside_floods(site, plan)

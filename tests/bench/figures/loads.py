"""What a bystander keeps beside each ordinary load over circuits, against the same over vifs."""
import contextlib
import re
import time

from xenlab import crowd
from xenlab.host import say
from xenlab.wire import LabError

from . import load_cases, load_report
from .crossings import Meter, wrong_path
from .load_cases import CASES, PEER_PORT, PEER_PORTS, PORT
from .results import CIRCUIT, VIF, Plan, Row
from .site import Lab
from .trial import Outcome, Trial

# A connect in a quiet lab takes a tenth of this.
CALM_SECONDS = 0.15


def is_calm(site: Lab) -> bool:
    with contextlib.suppress(LabError), contextlib.ExitStack() as stack:
        probes = [stack.enter_context(crowd.callers(guest.node, site.outside.circuit, PORT,
                                                    patience=1, tries=3))
                  for guest in (site.receiver, *site.senders(2))]
        for probe in probes:
            probe.order("start", 5)
        tallies = [probe.answer() for probe in probes]
        return all(not tally.harm and tally.median < CALM_SECONDS for tally in tallies)
    return False


def calm_down(site: Lab) -> None:
    """What one case leaves would slow the next one's bystanders, alone or over the vif."""
    if any(is_calm(site) for _ in range(3)):
        return
    say("Connects are STILL SLOW after the last case, so the daemons are restarted")
    site.dom0.node.run("systemctl restart circuit-operator circuit-proxy", timeout=30)
    if not any(is_calm(site) for _ in range(5)):
        raise LabError("the lab does not calm down")


def run_trial(site: Lab, plan: Plan, meter: Meter, name: str, path: str) -> Outcome:
    trial = Trial(site, plan, path)
    outcome = trial.outcome
    meter.take()
    try:
        with trial.cleanup:
            CASES[name](trial)
            trial.end_loads()
    except LabError as failure:
        outcome.failure = str(failure)
    outcome.crossed = meter.take()
    outcome.failure = outcome.failure or wrong_path(outcome.crossed, path, outcome.received)
    return outcome


def beside_loads(site: Lab, plan: Plan) -> list[Row]:
    rounds: dict[str, list[load_report.Round]] = {
        name: [] for name in CASES if re.search(plan.only, f"beside a load: {name}")}
    if not rounds:
        return []
    with contextlib.ExitStack() as stack:
        meter = Meter(stack, [site.receiver, *site.senders(2)])
        stack.enter_context(site.policy_with(load_cases.shares(site.receiver)))
        stack.enter_context(crowd.server(site.outside.node, PORT))
        stack.enter_context(crowd.udp_server(site.outside.node, PEER_PORT, PEER_PORTS, "0.0.0.0"))
        calm_down(site)
        for repeat in range(plan.repeats):
            say(f"Round {repeat + 1} of {plan.repeats}, with {len(rounds)} loads")
            print(load_report.HEADING)
            for name, so_far in rounds.items():
                began = time.monotonic()
                so_far.append({path: run_trial(site, plan, meter, name, path)
                               for path in (VIF, CIRCUIT)})
                load_report.show(f"{name} ({time.monotonic() - began:.0f} s)", so_far[-1:])
                calm_down(site)
    if plan.repeats > 1:
        print(f"\nMedians of all rounds, and their harm in all\n{load_report.HEADING}")
        for name, so_far in rounds.items():
            load_report.show(name, so_far)
    return [row for name, so_far in rounds.items() for row in load_report.rows(name, so_far)]

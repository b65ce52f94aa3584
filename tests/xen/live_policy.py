"""The policy in the lab's dom0, for tests that change it."""
import textwrap

from traffic import await_value
from xenlab.paths import LAB

MAIN = "/etc/circuit/policy.toml"
FOLDER = "/etc/circuit/policy.d"
DROP_IN = f"{FOLDER}/50-test.toml"

LAB_POLICY = (LAB / "node/policy.toml").read_text()
# Its pools and VMs. With no chain, VMs reach the outside and not each other.
LAB_VMS = LAB_POLICY[:LAB_POLICY.index("[chain.")]


def share(mode, ports, vms, proto="tcp"):
    return f'[[share]]\nports = "{ports}"\nproto = "{proto}"\nmode = "{mode}"\nvms = "{vms}"\n'


class LivePolicy:
    """A test's text is a file in policy.d, so its line numbers are those of the dedented text."""

    def __init__(self, dom0):
        self._dom0 = dom0

    def save(self, text, main=LAB_VMS, then="true", check=True):
        script = (f'mkdir -p {FOLDER} && printf %s "$1" >{MAIN} && printf %s "$2" >{DROP_IN} && '
                  + then)
        return self._dom0.run(["sh", "-c", script, "sh", main, textwrap.dedent(text).lstrip("\n")],
                              check=check)

    def try_to_load(self, text, main=LAB_VMS):
        return self.save(text, main, then="circuit-admin policy reload", check=False)

    def load(self, text, main=LAB_VMS):
        """Returns the operator's report."""
        return self.save(text, main, then="circuit-admin policy reload --json").json()

    def restore(self):
        self._dom0.run(f"rm -f {DROP_IN} && cat >{MAIN} && circuit-admin policy reload",
                       stdin=LAB_POLICY)

    def hits(self):
        chains = self._dom0.admin("policy", "show")["chains"]
        return {rule["label"]: rule["hits"] for chain in chains for rule in chain["rules"]}

    def events(self, *kinds):
        """Those of these kinds since the latest reload."""
        events = self._dom0.admin("events")
        reloads = [index for index, event in enumerate(events) if event["kind"] == "reload"]
        return [event for event in events[max(reloads, default=0):] if event["kind"] in kinds]


class LimitEvents:
    """The messages of one guest's limit events, from now on."""

    def __init__(self, dom0, guest):
        self._dom0 = dom0
        self._name = guest.name
        self._after = max((event["sequence"] for event in dom0.admin("events")), default=0)

    def so_far(self):
        return {event["message"] for event in self._dom0.admin("events", "--kind", "limit")
                if event["sequence"] > self._after and event["vm"] == self._name}

    def await_one(self, ending):
        await_value(lambda: any(message.endswith(ending) for message in self.so_far()), True)

"""The units under a real systemd, in a container that has only loopback. `make units` runs this, as root."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import time

import pytest

from dnsurvey.lab.machine.programs import wait_until
from dnsurvey.lab.simulated.root_and_tlds import soa
from support.commands import ROOT

USER, STATE = 990, "var/lib/dnsurvey"
RESOLVERS = [f"127.16.{n}.7" for n in range(16)]
SCAN = "--zone probe.example --allow-reserved --cooldown 1"
UNBOUND = f"""server:
{"".join(f"interface: {address}{chr(10)}" for address in RESOLVERS)}
do-not-query-localhost: no
username: ""
chroot: ""
directory: ""
pidfile: ""
module-config: "iterator"
root-hints: /etc/hints
stub-zone:
name: probe.example
stub-addr: 127.0.1.53
"""
FILES = {
    "etc/passwd": f"root:x:0:0::/root:/bin/sh\ndnsurvey:x:{USER}:{USER}::/home/dnsurvey:/bin/false\n",
    "etc/group": f"root:x:0:\ndnsurvey:x:{USER}:\n",
    "etc/machine-id": "1" * 32 + "\n",
    "etc/os-release": "ID=debian\n",
    "etc/hints": ". 3600 NS a.root.\na.root. 3600 A 127.0.1.1\n",
    "etc/unbound.conf": UNBOUND,
    "etc/zone": f"$TTL 60\n{soa('ns1')}@ NS ns1\nns1 A 127.0.8.1\n",
    "etc/nsd.conf": 'server:\nip-address: 127.0.8.1\nusername: ""\ndatabase: ""\npidfile: ""\nzonesdir: /tmp\n'
    'xfrdfile: ""\nzonelistfile: /tmp/list\nremote-control:\ncontrol-enable: no\n'
    "zone:\nname: example.org\nzonefile: /etc/zone\n",
    "etc/systemd/system/lab-unbound.service": "[Service]\nExecStart=/usr/sbin/unbound -d -c /etc/unbound.conf\n",
    "etc/systemd/system/lab-nsd.service": "[Service]\nExecStart=/usr/sbin/nsd -d -c /etc/nsd.conf\n",
    "etc/systemd/system/multi-user.target.d/lab.conf": "[Unit]\nWants=lab-unbound.service lab-nsd.service\n",
    "etc/systemd/system/dnsurvey-scan.service.d/lab.conf": "[Service]\nRestartSec=2\n"
    "CapabilityBoundingSet=CAP_NET_RAW\nAmbientCapabilities=CAP_NET_RAW\n",
    "etc/dnsurvey/serve.conf": "OPTIONS=probe.example --listen 127.0.1.53\n",
}


class Machine:
    """Its /usr is this machine's, read-only. Its database is on a small disk of its own."""

    def __init__(self, root):
        self.root = root

    def boot(self):
        words = ["systemd-nspawn", "-q", "-D", self.root, "--bind-ro=/usr", "--private-network", "--register=no"]
        words += ["--keep-unit", "--console=passive", "--resolv-conf=off", "--timezone=off", "--link-journal=no"]
        self._outer = subprocess.Popen([*words, "--boot", "systemd.unit=multi-user.target", "systemd.firstboot=0"])
        assert wait_until(lambda: "active" in self.run("systemctl is-active lab-unbound", check=False).split(), 90)
        assert self.run("ip route show table main") == ""

    @property
    def _init(self):
        return subprocess.run(["pgrep", "-nP", str(self._outer.pid)], capture_output=True, text=True).stdout.strip()

    def cut_power(self):
        if self._outer.poll() is None:
            os.kill(int(self._init), signal.SIGKILL)
        self._outer.wait(60)

    def run(self, line, check=True):
        words = ["nsenter", "--all", "--target", self._init, "env", "-i", "PATH=/usr/sbin:/usr/bin", "sh", "-c", line]
        done = subprocess.run(words, capture_output=True, text=True, timeout=120)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout

    def start(self, name, options):
        (self.root / f"etc/dnsurvey/{name}.conf").write_text(f"OPTIONS={options}\n")
        self.run(f"systemctl start dnsurvey-{name}")

    def shows(self, name, key):
        return self.run(f"systemctl show --value -p {key} dnsurvey-{name}").strip()

    def log(self, name):
        return self.run(f"journalctl -q -o cat -u dnsurvey-{name}")

    def until(self, name, condition, seconds=120):
        assert wait_until(lambda: time.sleep(0.5) or condition(), seconds), self.log(name)

    def result(self, words):
        as_user = f"setpriv --reuid {USER} --regid {USER} --clear-groups"
        return json.loads(self.run(f"cd /{STATE}; {as_user} /opt/dnsurvey/bin/dnsurvey {words} --json"))


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    root = tmp_path_factory.mktemp("machine")
    root.chmod(0o755)
    for name, text in FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    for name in ("usr", STATE, "home/dnsurvey", "opt/wheels"):
        (root / name).mkdir(parents=True)
    for name in ("bin", "sbin", "lib", "lib64"):
        (root / name).symlink_to(f"usr/{name}")
    for unit in (*ROOT.glob("systemd/*.service"), *ROOT.glob("systemd/*.timer")):
        shutil.copy(unit, root / "etc/systemd/system")
    shutil.copytree(ROOT / "dist", root / "opt/wheels", dirs_exist_ok=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "disk", root / STATE], check=True)
    with contextlib.ExitStack() as stack:
        stack.callback(subprocess.run, ["umount", root / STATE])
        stack.callback((machine := Machine(root)).cut_power)
        machine.boot()
        machine.run("python3 -m venv /opt/dnsurvey")
        machine.run("/opt/dnsurvey/bin/pip install --no-index --find-links /opt/wheels dnsurvey")
        machine.run("systemctl enable --now dnsurvey-serve")
        machine.until("serve", lambda: "listening" in machine.log("serve"))
        yield machine


def test_the_weekly_survey_goes_on_after_a_power_cut(machine):
    (machine.root / "etc/dnsurvey/survey.conf").write_text(f"OPTIONS=127.16.0.0/20 {SCAN} --rate 100\n")
    machine.run("systemctl enable --now dnsurvey-survey.timer")
    machine.until("survey", lambda: any(scan["done"] > 500 for scan in machine.result("status")["scans"]), 180)
    machine.cut_power()
    machine.boot()
    machine.until("survey", lambda: [scan["state"] for scan in machine.result("status")["scans"]] == ["interrupted"])
    machine.until("survey", lambda: "is finished" in machine.log("survey"), 240)
    (survey,) = machine.result("pools")["surveys"]
    assert (survey["name"], survey["open_resolvers"]) == (time.strftime("%G-W%V", time.gmtime()), len(RESOLVERS))
    assert machine.run(f"find /{STATE} -type f -perm /077") == ""


def test_a_scan_outlasts_a_full_disk(machine):
    machine.run(f"cat /dev/zero >/{STATE}/ballast", check=False)
    machine.start("scan", f"127.16.0.0/24 {SCAN} --db full.db")
    machine.until("scan", lambda: int(machine.shows("scan", "NRestarts")) > 5)
    machine.run(f"rm /{STATE}/ballast")
    machine.until("scan", lambda: machine.shows("scan", "ActiveState") == "inactive")
    assert machine.result("status --db full.db")["scans"][0]["state"] == "finished"


def test_a_raw_scan_waits_for_its_gateway_and_a_mistake_stops_it(machine):
    machine.run("ip link add near up type veth peer name far && ip link set far up && ip addr add 10.8.0.1/24 dev near")
    machine.run("ip route add 10.7.0.0/24 via 10.8.0.2")
    machine.start("scan", f"10.7.0.0/24 {SCAN} --interface near --db raw.db")
    machine.until("scan", lambda: machine.log("scan").count("does not answer ARP") > 1)
    machine.run("ip neigh replace 10.8.0.2 lladdr 02:00:00:00:00:02 dev near")
    machine.until("scan", lambda: machine.shows("scan", "ActiveState") == "inactive")
    assert machine.result("status --db raw.db")["scans"][0]["state"] == "finished"
    machine.run("ip link del near")
    machine.start("scan", f"127.16.0.0/33 {SCAN}")
    machine.until("scan", lambda: machine.shows("scan", "ActiveState") == "failed")


SERVERS = {
    "serve": "probe.example --listen 10.9.0.1",
    "guard": "example.org --backend 127.0.8.1 --listen 10.9.0.2",
    "cguard": "--listen 10.9.0.3 --root-hints /etc/hints --allow-reserved",
}


def test_servers_wait_for_an_address_that_comes_late(machine):
    machine.run("systemctl stop dnsurvey-serve")
    for name, options in SERVERS.items():
        machine.start(name, options)
    for name in SERVERS:
        machine.until(name, lambda name=name: int(machine.shows(name, "NRestarts")) > 6)
    for host, name in enumerate(SERVERS, 1):
        machine.run(f"ip addr add 10.9.0.{host}/32 dev lo")
        machine.until(name, lambda name=name, host=host: f"listening on 10.9.0.{host}" in machine.log(name))

"""A Ray head or a one-node SLURM, in a network namespace that has nothing but loopback."""

import getpass
import os
import shlex
import subprocess
import sys
import time
from contextlib import contextmanager

from commands import ROOT

_SLURM = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}
SlurmdSpoolDir={home}
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
KillWait=5
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=32000
PartitionName=main Nodes={host} Default=YES State=UP
"""


class Namespace:
    """Its processes also have a process namespace, so they all end with it."""

    def __init__(self, holder, folder):
        self.folder, self.environment = folder, dict(os.environ)
        until((folder / "ready").exists, 10)
        self.first = int(subprocess.check_output(["pgrep", "-P", str(holder.pid)]))
        links = self.run("ip", "-o", "link", "show", "up").stdout.splitlines()
        assert [line.split()[1] for line in links] == ["lo:"]

    def start(self, *line, **options):
        enter = ["nsenter", f"--target={self.first}", "--net", "--pid", "--mount", "--uts"]
        line = [*enter, f"--wd={self.folder}", *map(str, line)]
        return subprocess.Popen(line, env=self.environment, text=True, **options)

    def run(self, *line):
        process = self.start(*line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        output = process.communicate(timeout=200)[0]
        return subprocess.CompletedProcess(line, process.returncode, output)

    def train(self, *arguments):
        return self.run(sys.executable, ROOT / "train.py", *arguments)

    def start_slurm(self):
        home = self.folder / "slurm"
        home.mkdir()
        (home / "key").write_bytes(os.urandom(64))
        text = _SLURM.format(host="localhost", user=getpass.getuser(), home=home)
        (home / "slurm.conf").write_text(text)
        self.environment["SLURM_CONF"] = str(home / "slurm.conf")
        files = {"socket": "munge.socket", "key-file": "key", "pid-file": "munge.pid"}
        files |= {"log-file": "munge.log", "seed-file": "munge.seed"}
        options = [f"--{option}={home / name}" for option, name in files.items()]
        for line in (["munged", "--force", *options], ["slurmctld"], ["slurmd"]):
            assert self.start(*line).wait() == 0, shlex.join(line)
        until(lambda: "idle" in self.run("sinfo").stdout, 30)


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def namespace(folder):
    """It needs Linux, root and iproute2."""
    fence = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--fork", "--kill-child"]
    # SLURM resolves no name on a host whose only address is 127.0.0.1. The shell reaps orphans.
    script = (
        "ip link set lo up && ip address add 127.0.0.2/8 dev lo && hostname localhost && "
        "touch ready && { sleep infinity & wait; }"
    )
    holder = subprocess.Popen([*fence, "sh", "-c", script], cwd=folder)
    try:
        yield Namespace(holder, folder)
    finally:
        holder.kill()
        holder.wait()

"""A real Slurm of one node. Its namespaces have only a loopback, and end with the test."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from tests.support.needs import as_root, tool
from tests.support.server import eventually
from workers.process.spawning import spawn

CONFIGURATION = """
ClusterName=test
SlurmctldHost=node(127.0.0.1)
AuthInfo=socket={folder}/munge
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName=node NodeAddr=127.0.0.1 CPUs=4
PartitionName=usual Nodes=node Default=YES
PartitionName=short Nodes=node MaxTime=10
"""
# Slurm resolves no address on a machine whose only one is 127.0.0.1.
START = """
hostname node
ip link set lo up
ip address add 127.0.0.2/8 dev lo
head -c 64 /dev/urandom > key
munged --foreground --force --key-file="$PWD/key" --socket="$PWD/munge" --pid-file="$PWD/munge.pid" \
    --seed-file="$PWD/seed" &
until [ -S munge ]; do sleep 0.1; done
slurmctld -D &
slurmd -D &
touch started
wait
"""


@contextmanager
def one_node():
    """Yield the words that run a command on the node."""
    as_root("Slurm's daemon")
    for name in ("slurmctld", "slurmd", "munged", "sbatch", "ip", "unshare", "nsenter"):
        tool(name)
    with TemporaryDirectory() as name:  # a socket's path must be short
        folder = Path(name)
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
        settings = {"SLURM_CONF": f"{folder}/slurm.conf", "PATH": f"{os.environ['PATH']}:/usr/sbin"}
        apart = "unshare", "--net", "--uts", "--pid", "--mount-proc", "--kill-child"
        with (log := folder / "log").open("w") as file:
            daemons = spawn(
                [*apart, "sh", "-ec", START],
                cwd=folder, env=os.environ | settings, stdout=file, stderr=file,
            )  # fmt: skip
        try:
            eventually(lambda: (folder / "started").exists() or daemons.poll() is not None)
            assert daemons.poll() is None, log.read_text()
            (first,) = psutil.Process(daemons.pid).children()
            there = ["nsenter", f"--target={first.pid}", "--net", "--uts"]
            there += ["env", f"SLURM_CONF={settings['SLURM_CONF']}"]
            eventually(
                lambda: b"idle" in subprocess.run([*there, "sinfo"], capture_output=True).stdout
            )
            yield there
        finally:
            print(log.read_text()[-3000:])
            daemons.kill()
            daemons.wait()

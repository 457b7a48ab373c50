"""`assimd cycle` ends with the same members, whatever fails and however it is stopped."""

import os
import random
import signal
import subprocess
import time

import pytest

from tests.support.command import assimd_process, signalled
from tests.support.lake import Lake
from tests.support.server import all_gone, eventually, family
from tests.support.slurm import one_node


@pytest.fixture(scope="module")
def calm(tmp_path_factory):
    (lake := Lake(tmp_path_factory.mktemp("calm"))).finish()
    return lake.states()


@pytest.mark.ci
def test_a_member_is_tried_again_from_its_restart_and_then_stops_the_run(tmp_path, calm):
    lake = Lake(tmp_path, run="{ at_once = 1, retries = 1 }")
    lake.trick("mem1", 1, "crash")
    lake.trick("mem2", 2, "lose crash idle")
    failed = lake.cycle()
    log = tmp_path / "assimd-cycle/lake/logs/20260301T120000/mem2.log"
    assert failed.returncode == 1 and failed.stderr.endswith(f"Its log is {log}\n")
    assert "left 'restart.nc' missing" in failed.stderr and "the code 3" in failed.stderr
    assert log.read_text().count("The model is here.") == 2
    assert (tmp_path / "mem2/steps.txt").read_text() == "x"

    assert "left 'restart.nc' as it was" in lake.finish().stderr
    assert lake.states() == calm
    assert {key for key, count in lake.calls("began").items() if count > 1} == {
        ("mem1", 1),
        ("mem2", 2),
    }


@pytest.mark.slow
def test_a_model_that_hangs_or_is_not_there_fails(tmp_path):
    lake = Lake(tmp_path, run="{ minutes = 0.01, retries = 0, at_once = 1 }")
    before = lake.states()
    lake.trick("mem1", 1, "hang")
    assert "mem1 took over 0.01 minutes" in lake.cycle().stderr
    lake.change(model='"./absent"')
    assert "No such file or directory: './absent'" in lake.cycle().stderr
    assert lake.states() == before


@pytest.mark.slow
def test_a_member_that_the_analysis_refuses_can_be_run_again(tmp_path, calm):
    lake = Lake(tmp_path)
    lake.trick("mem2", 2, "blow")
    refused, books = lake.cycle(), tmp_path / "assimd-cycle/lake/steps/20260301T120000"
    assert refused.returncode == 2 and f"delete its 'status' in {books}" in refused.stderr
    (books / "mem2/status").unlink()
    lake.finish()
    assert lake.states() == calm and lake.calls("began").total() == 7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "send"), [(signal.SIGTERM, os.kill), (signal.SIGINT, os.killpg)]
)
def test_a_signal_stops_the_models_and_puts_their_restarts_back(tmp_path, calm, number, send):
    lake = Lake(tmp_path, run="{ at_once = 1 }")
    before = lake.states()
    lake.trick("mem1", 1, "hang")
    with lake.started() as command:
        eventually(lambda: lake.calls("began"))
        assert "Another command is cycling 'lake'" in lake.cycle().stderr
        processes = family(command)
        send(command.pid, number)
        assert command.wait() == 128 + number and all_gone(processes)
    assert lake.states() == before and "Traceback" not in lake.printed
    lake.finish()
    assert lake.states() == calm


@pytest.mark.slow
@pytest.mark.parametrize(("spared", "begun"), [(slice(1, None), 1), (slice(-1, None), 2)])
def test_a_model_that_outlives_the_command_is_waited_for(tmp_path, calm, spared, begun):
    """Its work counts if its job has outlived the command too, and is else made again."""
    lake = Lake(tmp_path, run="{ at_once = 1 }")
    gate = lake.trick("mem1", 1, "wait")
    with lake.started() as first:
        eventually(lambda: lake.calls("began"))
        processes = family(first)
        for process in set(processes) - set(processes[spared]):
            process.kill()
        first.wait()
        with lake.started() as second:
            eventually(lambda: "Waiting for the model in mem1" in lake.printed)
            gate.unlink()
            assert second.wait() == 0, lake.printed
    assert lake.states() == calm and lake.calls("began")["mem1", 1] == begun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "name"), [("os.rename", "record.json"), ("os.remove", ".record.json.assimd-old")]
)
def test_an_analysis_is_made_once_though_the_request_changes_after_a_kill(
    tmp_path, calm, event, name
):
    """The kills come when the members are replaced: before the record is, and after."""
    lake = Lake(tmp_path, 1)
    lake.finish()
    lake.change(end="2026-03-01T12:00:00")
    condition = f"str(args[0]).endswith({name!r}) and os.path.exists(args[0])"
    prelude = signalled(signal.SIGKILL, event, condition)
    killed = assimd_process("cycle", "lake.toml", "--local", cwd=tmp_path, prelude=prelude)
    assert killed.returncode == -signal.SIGKILL and lake.states() == calm
    lake.change(analysis='{ localization = { radius = 5 }, allow = ["already_assimilated"] }')
    lake.finish()
    assert lake.states() == calm and len(lake.scores()) == 2
    assert set(lake.calls("began").values()) == {1}


@pytest.mark.slow
@pytest.mark.parametrize("is_served", [False, True])
def test_a_run_that_is_killed_at_ten_random_moments_ends_as_an_undisturbed_one(
    server, tmp_path, is_served
):
    undisturbed, lake = (Lake(tmp_path / name, 6, series='"killed"') for name in ("calm", "killed"))
    undisturbed.finish()
    where, rng = {"url": server.url} if is_served else {}, random.Random(is_served)
    gate = lake.trick("mem1", 6, "wait")  # so that no machine is quick enough to finish early
    for runs in sorted(rng.choices(range(1, 16), k=10)):
        with lake.started(**where) as command:
            eventually(lambda: "go on from" in lake.printed or command.poll() is not None)
            eventually(lambda: len(lake.calls("began")) >= runs or command.poll() is not None)  # noqa: B023
            time.sleep(rng.random())
            assert command.poll() is None, lake.printed
    gate.unlink()
    lake.finish(**where)
    assert lake.states() == undisturbed.states()
    scores = (each.folder / "assimd-cycle/killed/scores.csv" for each in (lake, undisturbed))
    assert len({path.read_text() for path in scores}) == 1


@pytest.mark.slow
def test_members_run_on_a_real_slurm(tmp_path, calm):
    run = 'scheduler = "slurm", partition = "short", account = "sea", minutes = 5, cores = 2'
    lake = Lake(
        tmp_path / 'a lake\'s "$(touch x)"; #1', run=f'{{ {run}, sbatch = {{ comment = "a b" }} }}'
    )
    with one_node() as there:

        def queue(*flags):
            listed = subprocess.check_output([*there, "squeue", "--noheader", *flags], text=True)
            return sorted(listed.splitlines())

        # Killed, with two jobs running and one in the queue.
        gates = [lake.trick(name, 1, "wait") for name in ("mem1", "mem2")]
        with lake.started(*there):
            eventually(lambda: len(lake.calls("began")) == 2 and len(queue()) == 3)
        asked = "short sea 5:00 2 a b"
        assert queue("--format=%t %P %a %l %C %k") == [f"PD {asked}", f"R {asked}", f"R {asked}"]

        # One job fails, and SIGTERM cancels the others.
        lake.trick("mem1", 2, "crash hang hang")
        with lake.started(*there) as command:
            eventually(lambda: "Waiting for Slurm's jobs" in lake.printed)
            for gate in gates:
                gate.unlink()
            eventually(lambda: lake.calls("began")["mem1", 2] == 2)
            command.terminate()
            assert command.wait() == 128 + signal.SIGTERM and not queue()

        # A job is killed by Slurm, and leaves no word.
        with lake.started(*there) as command:
            eventually(lambda: lake.calls("began")["mem1", 2] == 3 and len(queue()) == 1)
            subprocess.run(
                [*there, "scancel", "--full", "--signal=KILL", *queue("-o%i")], check=True
            )
            assert command.wait() == 0 and "stopped from outside" in lake.printed
        assert lake.states() == calm and not list(tmp_path.rglob("x"))
        assert [lake.calls("began")[name, 1] for name in lake.names] == [1, 1, 1]

        lake.change(end="2026-03-01T18:00:00", run='{ scheduler = "slurm", partition = "absent" }')
        with lake.started(*there) as command:
            assert command.wait() == 1 and "nvalid partition" in lake.printed
            assert "Traceback" not in lake.printed

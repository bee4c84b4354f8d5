"""Run by test_devices.py.

sharded_run.py OUTPUT [deep | shard_map | COORDINATOR PROCESS [command | terminated]]
"""

import json
import os
import signal
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import tmjax
from tests.support import reference
from tmjax.cli import main
from tmjax.commands import fit as fit_command
from tmjax.mcmc import auto_kernel, deep_kernel, make_target, paper_kernel, sample
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.run import hosts, shards

Z = np.array(reference("exact_posterior")[1]["z"])


def draws(engine):
    """Three data sets of three chains, which two devices do not divide."""
    targets = [
        make_target(np.roll(Z, shift, 1), incremental=engine == "serial", dtype=np.float64)
        for shift in range(3)
    ]
    options = {"sampler": "paper", "chains": 3, "warmup": 110, "engine": engine, "warn": False}
    first = sample(paper_kernel(), targets, draws=25, **options)
    second = sample(paper_kernel(), targets, draws=35, state=first.state, **options)
    return np.concatenate([[run.sample.alpha for run in runs] for runs in (first, second)], axis=2).tolist()


def deep_draws():
    """Three chains in lockstep, with scouts and a ladder."""
    target = make_target(Z[:, :4], depth="any", dtype=np.float64)
    options = {"chains": 3, "warmup": 40, "draws": 20, "rungs": 2, "engine": "batched", "warn": False}
    return sample(deep_kernel(4, lockstep=True), target, **options).draws.states.heights.tolist()


def likelihood_of_divided_rows():
    rows = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
    return tmjax.log_likelihood(jax.device_put(Z, rows), np.arange(5) % 2, 0.8, np.full(2, 0.5)).tolist()


def under_shard_map():
    """A user's own functions of four keys, by `vmap` alone and under JAX's default `shard_map`."""
    mesh = jax.make_mesh((2,), ("chains",), axis_types=(AxisType.Auto,))
    keys, z = jax.random.split(jax.random.key(0), 4), Z[:, :3]

    def stepped(kernel, **options):
        target = make_target(z, **options)
        return lambda key: kernel.step(key, kernel.init(key, target), target)[0].log_likelihood

    def of_alpha(likelihood):
        return lambda key: jax.value_and_grad(likelihood)(jax.random.uniform(key, minval=0.3))

    times, labels = np.arange(z.size).reshape(z.shape) // 2, np.array([0, 0, 1])
    functions = {
        "paper": stepped(paper_kernel()),
        "auto": stepped(auto_kernel(3, lockstep=True)),
        "deep": stepped(deep_kernel(3, lockstep=True), depth="any"),
        "serial": stepped(auto_kernel(3), incremental=True),
        "serial deep": stepped(deep_kernel(3), depth="any", incremental=True),
        "timed": stepped(paper_kernel(), times=times),
        "likelihood": of_alpha(lambda a: tmjax.log_likelihood(z, labels, a, np.full(2, 0.5)).sum()),
        "deep likelihood": of_alpha(
            lambda a: tmjax.log_likelihood(
                z, tmjax.Tree(np.arange(3), a * np.array([0.5, 1])), times=times
            ).sum()
        ),
    }
    specs = dict.fromkeys(["in_specs", "out_specs"], PartitionSpec("chains"))
    divided = {name: jax.shard_map(jax.vmap(f), mesh=mesh, **specs) for name, f in functions.items()}
    # Types are checked by tracing. Two are also run, one for each kind of schedule.
    shapes = {name: jax.tree.leaves(jax.eval_shape(f, keys))[0].shape[0] for name, f in divided.items()}
    values = [
        [np.asarray(jax.jit(f)(keys)).tolist() for f in (divided[name], jax.vmap(functions[name]))]
        for name in ("paper", "deep")
    ]
    return {"chains": shapes, "values": values}


def saved_slowly(address, process, folder):
    """The command, where the first host takes longer to save than JAX lets a host wait at its exit."""
    initialize, deliver = jax.distributed.initialize, fit_command.deliver
    jax.distributed.initialize = lambda **options: initialize(
        address, 2, process, coordinator_bind_address=address, shutdown_timeout_seconds=3
    )
    fit_command.deliver = lambda *arguments: (time.sleep(8), deliver(*arguments))
    data = folder.with_suffix(".csv")
    np.savetxt(data, Z, delimiter=",", header="a,b,c,d,e", comments="")
    flags = "--margins frechet --sampler paper --warmup 10 --draws 50 --distributed --quiet --no-cache"
    main(["fit", str(data), *flags.split(), "--out", str(folder)])


def terminated_and_extended(address, process, folder):
    """The command, where only the second host gets SIGTERM. Then both go on from what the first saved."""
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
    add, data = KeepDraws.add, folder.with_name(f"data{process}.csv")
    np.savetxt(data, Z, delimiter=",", header="a,b,c,d,e", comments="")

    def add_and_terminate(self, draws):
        add(self, draws)
        if process and self.draws == 40:
            os.kill(os.getpid(), signal.SIGTERM)

    KeepDraws.add = add_and_terminate
    flags = "--margins frechet --sampler paper --warmup 10 --draws 200 --chunk-size 20 --quiet --no-cache"
    with pytest.raises(SystemExit) as ended:
        main(["fit", str(data), *flags.split(), "--out", str(folder)])
    KeepDraws.add = add
    assert ended.value.code == 143 and 40 <= tmjax.load(folder).run["draws"] < 200
    main(["extend", str(folder), "--quiet", "--no-cache"])


def disagreements(second):
    """What each host makes of runs in which the second differs from the first."""
    warnings.simplefilter("ignore", tmjax.TmjaxWarning)
    found = {}
    for name, data, seed in (("data", Z + second, 0), ("shape", Z[second:], 0), ("seed", Z, second)):
        try:
            tmjax.fit(data, margins="frechet", seed=seed)
        except tmjax.InputError as error:
            found[name] = str(error)

    # It has less memory, rounds its data differently, and alone finds that there are enough draws.
    hosts.available_bytes = lambda: 6_000_000 if second else 10**10
    KeepDraws.enough = lambda self, wanted_error: bool(second)
    fit = tmjax.fit(Z * (1 + 1e-9 * second), margins="frechet", rungs=1)
    found["capped"] = fit.run["stopped"], fit.run["draws"], fit.sample.log_likelihood.sum()

    hosts.available_bytes = lambda: 10**10

    def interrupt(phase, done, total):
        if second and phase == "sampling" and done and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    # A job that a shell starts in the background would ignore the signal.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    target, sent = make_target(Z, incremental=True, dtype=np.float64), []
    options = {"sampler": "paper", "chains": 9, "warmup": 10, "draws": 10_000, "chunk_size": 20}
    run = sample(paper_kernel(), target, **options, progress=interrupt)
    assert (run.state.chains.iteration == 10 + run.length).all()
    return found | {"interrupted": (run.stopped, run.length)}


if __name__ == "__main__" and sys.argv[2:] in (["deep"], ["shard_map"]):
    jax.config.update("jax_num_cpu_devices", 2)
    Path(sys.argv[1]).write_text(json.dumps(deep_draws() if "deep" in sys.argv else under_shard_map()))
elif __name__ == "__main__" and sys.argv[4:] == ["command"]:
    saved_slowly(sys.argv[2], int(sys.argv[3]), Path(sys.argv[1]))
elif __name__ == "__main__" and sys.argv[4:] == ["terminated"]:
    terminated_and_extended(sys.argv[2], int(sys.argv[3]), Path(sys.argv[1]))
elif __name__ == "__main__":
    if distributed := len(sys.argv) > 2:
        address, process = sys.argv[2], int(sys.argv[3])
        jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
        # The second host's device holds only a few chains at once.
        shards._CPU_BYTES = 10**6 if process else 2**31
    else:
        jax.config.update("jax_num_cpu_devices", 2)
    assert jax.device_count() == 2
    results = {"draws": draws("serial" if distributed else "batched")}
    results |= disagreements(process) if distributed else {"rows": likelihood_of_divided_rows()}
    Path(sys.argv[1]).write_text(json.dumps(results))

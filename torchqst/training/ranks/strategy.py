"""The strategy that shares the rows of one fit among processes."""

import os
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from torchqst.devices import launched_as, threads_each
from torchqst.errors import InputError
from torchqst.training.internals import BareDDP
from torchqst.training.module import TomographyModule
from torchqst.training.ranks.followers import Followers


class OneMachine(LightningEnvironment):
    """Processes that `RowSharding` starts itself. They meet through the file `store`."""

    def __init__(self, rank: int = 0, store: str | None = None) -> None:
        super().__init__()
        self._rank, self.store = rank, store

    def local_rank(self) -> int:
        return self._rank

    def node_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """It has set no environment variables."""


def find_environment(devices: int, nodes: int) -> ClusterEnvironment:
    """Where the processes are, going by what started this one."""
    launcher, _ = launched_as()
    if launcher is None:
        if nodes > 1:
            raise InputError(
                f"trainer.num_nodes={nodes}, but this process was started alone. Start one for "
                "each device of each node, with srun, torchrun or hydra/launcher=slurm_cpu."
            )
        return OneMachine()
    # Submitit requeues a pre-empted job; Lightning must not do so as well.
    slurm = launcher == "slurm"
    environment = SLURMEnvironment(auto_requeue=False) if slurm else TorchElasticEnvironment()
    if environment.world_size() != devices * nodes:
        raise InputError(
            f"{launcher} started {environment.world_size()} processes, but trainer.devices · "
            f"trainer.num_nodes is {devices} · {nodes}. Make them equal."
        )
    return environment


@contextmanager
def _polite_threads() -> Iterator[None]:
    """On Linux, the threads that start meanwhile do not take the core of one that wakes them.

    Gloo's listener otherwise does, and then spins on a lock which that thread holds. With a rank on
    every core, that adds milliseconds to each sum.
    """
    with ExitStack() as stack:
        with suppress(AttributeError, OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


class RowSharding(BareDDP):
    """Every process holds the whole state; the solvers sum over rows through `ProcessGroup`.

    There are no parameters for DistributedDataParallel to wrap. Lightning's own launcher would
    repeat the command line, which in a sweep is not the job; so the first process starts the
    others and sends them the problem and `arguments`, those of `make_trainer`.
    """

    def __init__(self, environment: ClusterEnvironment, arguments: dict[str, Any]) -> None:
        super().__init__(cluster_environment=environment)
        self._arguments = arguments
        self._followers: Followers | None = None
        self._meeting_place: tempfile.TemporaryDirectory[str] | None = None
        self._threads = torch.get_num_threads()
        self._failed = False

    def setup_distributed(self) -> None:
        environment = self.cluster_environment
        if not isinstance(environment, OneMachine):
            # Unless the launcher has bound this process to its own cores, torch takes them all.
            share = max(1, (os.cpu_count() or 1) // self.num_processes)
            torch.set_num_threads(min(threads_each(1), share))
            with _polite_threads():
                return super().setup_distributed()
        self.set_world_ranks()
        if environment.store is None:
            self._meeting_place = tempfile.TemporaryDirectory(prefix="torchqst-")
            environment.store = os.path.join(self._meeting_place.name, "store")
            self._start_followers(environment.store)
        # Gloo would listen on the address of the host's name, in reach of other machines.
        loopback = next((name for _, name in socket.if_nameindex() if name[:2] == "lo"), None)
        if loopback is not None:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", loopback)
        store = dist.FileStore(environment.store, self.world_size)
        with _polite_threads():
            dist.init_process_group(
                self.backend, store=store, rank=self.global_rank, world_size=self.world_size
            )

    def _start_followers(self, store: str) -> None:
        module = self.lightning_module
        assert isinstance(module, TomographyModule)
        threads = threads_each(self.world_size)
        torch.set_num_threads(threads)
        self._followers = Followers(self.world_size, threads)
        self._followers.start(
            problem=module.problem,
            method=module.method,
            target=module.target,
            fingerprint=module.fingerprint,
            arguments=self._arguments,
            store=store,
        )

    def on_exception(self, exception: BaseException) -> None:
        self._failed = True

    def teardown(self) -> None:
        super().teardown()
        if self._followers is not None and self._failed:
            self._followers.close(kill=True)
        if dist.is_initialized():
            # Torch 2.4 joins gloo's threads while holding the GIL, which they need to free the
            # last tensors.
            time.sleep(0.1)
            dist.destroy_process_group()
        if self._followers is not None:
            self._followers.close(kill=False)
        if self._meeting_place is not None:
            self._meeting_place.cleanup()
        torch.set_num_threads(self._threads)

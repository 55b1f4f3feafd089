"""Meet a cluster job's other processes, each with its own GPUs."""

import os
import re
from collections.abc import Mapping
from typing import Any

import jax

from ..engine.hardware.processes import has_store


def wants_processes(distributed: bool | None) -> bool:
    """Whether this is one of several processes: as told, or else if srun started several tasks.

    A batch script's own shell has SLURM_NTASKS too, but nobody to meet, so only a step's count is believed.
    """
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    return (tasks.isdecimal() and int(tasks) > 1) if distributed is None else distributed


def own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """JAX's `local_device_ids`: which of the GPUs that this task sees are its own. None leaves the choice to JAX.

    By itself JAX takes the one GPU whose number is the task's on its node. That wastes the others of a lone task, and
    doesn't exist for a later task that sees only its own. An empty list means all.
    """
    if "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    place, tasks = _place_on_node(environment)
    listed = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    if not listed:
        return [] if tasks == 1 else None
    seen = list(range(len(listed.split(","))))
    if "SLURM_GPUS_PER_TASK" in environment or len(seen) < int(environment.get("SLURM_GPUS_ON_NODE", 0)):
        return seen
    if not tasks:
        return None
    return seen[place::tasks] or [place % len(seen)]  # more tasks than GPUs share them


def _place_on_node(environment: Mapping[str, str]) -> tuple[int, int]:
    """This task's number on its node, and how many are there; 0 if that isn't known."""
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in environment:
        return int(environment["OMPI_COMM_WORLD_LOCAL_RANK"]), int(environment["OMPI_COMM_WORLD_LOCAL_SIZE"])
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))  # as in "2(x3),1"
    counts = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
    node = int(environment.get("SLURM_NODEID", 0))
    return int(environment.get("SLURM_LOCALID", 0)), counts[node] if node < len(counts) else 0


def join_processes() -> None:
    """Meet the other processes. JAX finds them under SLURM and Open MPI; elsewhere the environment says where."""
    if jax.distributed.is_initialized():
        return
    # Orbits never mix, so no sockets are needed between the hosts; and the preemption service would swallow SIGTERM.
    if has_store():
        jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    named = {"num_processes": "JAX_NUM_PROCESSES", "process_id": "JAX_PROCESS_ID"}
    try:
        given: dict[str, Any] = {key: int(os.environ[name]) for key, name in named.items() if name in os.environ}
        if len(given) == len(named) and "JAX_COORDINATOR_ADDRESS" in os.environ:
            given["cluster_detection_method"] = "deactivate"
        jax.distributed.initialize(**given, local_device_ids=own_gpus(os.environ))
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"The other processes can't be found ({error}). Start them with srun or mpirun, or set "
            "JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID."
        ) from None

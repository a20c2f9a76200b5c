"""The processes that hold a sharded model must call it equally often, whatever their clocks say."""

import sys
from typing import Any, TypeVar

import torch.distributed as dist
from torch import nn

Value = TypeVar("Value")


def shard_groups(model: nn.Module) -> list[Any]:
    """The process groups over which `fully_shard` spread the model; none for an ordinary one."""
    if fsdp := sys.modules.get("torch.distributed.fsdp"):
        for module in model.modules():
            if isinstance(module, fsdp.FSDPModule):
                module.reshard()  # a forward pass leaves the root's parameters gathered
    meshes = (p.device_mesh for p in model.parameters() if hasattr(p, "device_mesh"))
    mesh = max(meshes, key=lambda mesh: mesh.size(), default=None)
    return [] if mesh is None else mesh.get_all_groups()


def gathered(value: Value, groups: list[Any]) -> list[Value]:
    """Each process's value, in the same order for all."""
    values = [value]
    for group in groups:
        parts: list[Any] = [None] * dist.get_world_size(group)
        dist.all_gather_object(parts, values, group)
        values = [value for part in parts for value in part]
    return values

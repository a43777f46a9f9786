"""Adds torch's values to `sample_values`. A task that is sent these functions therefore imports it."""

import sample_values
import torch
from sample_values import add_family, digest, facts


def make(name, rows):
    return sample_values.make(name, rows)


def describe(value):
    return sample_values.describe(value)


def floats(rng, *shape):
    return torch.tensor(rng.random(shape), dtype=torch.float32)


def views(rng, n):
    whole = floats(rng, n, 4)
    return {"rows": whole[1:], "column": whole[:, 2]}


def network(rng, n):
    module = torch.nn.Sequential(torch.nn.Linear(4, n), torch.nn.BatchNorm1d(n)).eval()
    module[0].weight.data, module[0].bias.data = floats(rng, n, 4), floats(rng, n)
    module[0].bias.requires_grad_(False)
    return module


add_family(
    "torch",
    {
        "floats": floats,
        "bfloat16": lambda rng, n: floats(rng, n).bfloat16(),
        "dtypes": lambda rng, n: [
            (floats(rng, n) * 9).to(kind)
            for kind in (torch.half, torch.int8, torch.int64, torch.bool, torch.complex64)
        ],
        "transposed": lambda rng, n: floats(rng, n, 3).T,
        "channels_last": lambda rng, n: floats(rng, n, 3, 2, 2).to(memory_format=torch.channels_last),
        "expanded": lambda rng, n: floats(rng, n).expand(2, n),
        "views": views,
        "empty_and_scalar": lambda rng, n: (torch.zeros(0, n), torch.tensor(1.5), floats(rng, n)),
        "requires_grad": lambda rng, n: floats(rng, n).requires_grad_(),
        "parameter": lambda rng, n: torch.nn.Parameter(floats(rng, n)),
        "sparse": lambda rng, n: floats(rng, n, 2).round().to_sparse(),
        "state_dict": lambda rng, n: network(rng, n).state_dict(),
        "module": network,
        "with_arrays": lambda rng, n: sample_values.Batch(floats(rng, n), rng.random(n)),
    },
)


@facts.register
def _(tensor: torch.Tensor):
    dense = tensor.detach().to_dense()
    return {
        "dtype": str(tensor.dtype),
        "layout": str(tensor.layout),
        "shape": tuple(tensor.shape),
        "strides": dense.stride(),
        "requires grad": tensor.requires_grad,
        "contents": digest(dense.flatten().to(torch.complex128).numpy().tobytes()),
    }


@facts.register
def _(module: torch.nn.Module):
    state = sample_values.describe(module.state_dict(keep_vars=True), "state")
    return {"layers": repr(module), "training": module.training, **state}

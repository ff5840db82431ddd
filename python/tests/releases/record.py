"""Records what a release publishes and stores, for test_releases.py. Run it with that release:

python python/tests/releases/record.py python/tests/releases/COMMIT
"""

import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import rope_grad
import rope_grad.torch
import rope_grad.transformers
import torch
from rope_grad import Rope

SIZE = {"head_dim": 8, "num_hidden_layers": 4, "max_position_embeddings": 16}
LINEAR = {"rope_type": "linear", "factor": 4}
# Arguments of `Rope.from_config`. Releases differ in what they make of most of these.
CONFIGS = {
    "dynamic": ({"model_type": "llama", "rope_scaling": {"type": "dynamic", "factor": 2}}, {}),
    "one layer": ({"model_type": "gemma3_text", "rope_scaling": LINEAR}, {"layer": 1}),
    "partial": ({"model_type": "llama", "partial_rotary_factor": 0.5}, {}),
    "two sections": (
        {"model_type": "llama", "rope_parameters": {"rope_theta": 500}, "rope_scaling": LINEAR},
        {},
    ),
    "foreign keys": (
        {"model_type": "qwen2", "rotary_dim": 4, "attention_multiplier": 3, "rotary_emb_base": 9},
        {},
    ),
    "unturned layer": ({"model_type": "exaone4"}, {"layout": "half", "layer": 3}),
    "own default base": ({"model_type": "gpt_oss"}, {"layout": "interleaved"}),
    "three axes": (
        {"model_type": "novel", "rope_scaling": {"type": "default", "mrope_section": [2, 1, 1]}},
        {"layout": "half"},
    ),
}


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed
    ]


def surface():
    """Every public name, with its parameters if it can be called."""
    found = {}
    for module in (rope_grad, rope_grad.torch, rope_grad.transformers):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(item):
                found[path] = parameters(item)
                continue
            for member in [*vars(item), *inspect.get_annotations(item)]:
                if member == "__init__" or not member.startswith("_"):
                    value = getattr(item, member, None)
                    found[f"{path}.{member}"] = parameters(value) if callable(value) else None
    return found


def schemas():
    names = ("attention", "attention_backward", "attend", "attend_backward")
    return {name: str(getattr(torch.ops.rope_grad, name).default._schema) for name in names}


def settings(rope):
    """What a rotation does, at a short and at a long length."""
    return [
        [fixed.layout, fixed.frequencies, fixed.attention_factor, fixed.scale]
        for fixed in (rope.for_length(8), rope.for_length(64))
    ]


def ropes():
    found = {
        name: Rope.from_config(SIZE | config, **options)
        for name, (config, options) in CONFIGS.items()
    }
    return found | {
        "fixed length": found["dynamic"].for_length(32),
        "by hand": Rope(4, 9.0, "interleaved"),
        "frequencies": Rope(4, frequencies=[0.5, 0.25], attention_factor=1.5),
    }


def output_and_gradient(module, x):
    out = module(x := x.clone().requires_grad_())
    return out.detach(), *torch.autograd.grad(out.square().sum(), x)


def new_layer():
    return rope_grad.torch.BoundedAttention(4, 1, logit_bound=2.0, method="polynomial")


def record(folder):
    folder.mkdir()
    with warnings.catch_warnings(action="ignore"):
        rotations = ropes()
    published = {
        "surface": surface(),
        "schemas": schemas(),
        "ropes": {name: settings(rope) for name, rope in rotations.items()},
    }
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in published.items()
    )
    (folder / "published.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "ropes.pickle").write_bytes(pickle.dumps(rotations))

    torch.manual_seed(0)
    layer, x = new_layer(), torch.randn(1, 300, 4)
    stored = {"layer": layer, "state": layer.state_dict(), "x": x}
    torch.save(stored | {"results": output_and_gradient(layer, x)}, folder / "layer.pt")
    program = torch.export.export(layer, (x,))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It holds local paths.
    torch.export.save(program, folder / "program.pt2")


if __name__ == "__main__":
    record(Path(sys.argv[1]))

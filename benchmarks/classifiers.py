"""LeNets for the inference benchmarks, trained once in the ordinary way and then kept."""

from pathlib import Path

import safetensors.torch
import torch

from bacc._files.labelled_images import LabelledData, load_dataset
from bacc._training.fit import set_learning_rate
from bacc_worker.training.lenet import lenet

_STEPS = 2000


def classifier(name: str, data_dir: Path, out: Path) -> tuple[torch.nn.Module, LabelledData]:
    data, file = load_dataset(name, data_dir / name), out / f"lenet-{name}.safetensors"
    torch.manual_seed(0)
    model = lenet(*data.x.shape[1:3])
    if not file.exists():
        x, y = torch.from_numpy(data.x), torch.from_numpy(data.y)
        optimiser = torch.optim.Adam(model.parameters())
        for step in range(_STEPS):
            batch = torch.randint(len(x), (128,))
            set_learning_rate(optimiser, 0.004, step / _STEPS)
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
            optimiser.step()
        out.mkdir(parents=True, exist_ok=True)
        safetensors.torch.save_model(model, file)
    safetensors.torch.load_model(model, file)
    return model, data

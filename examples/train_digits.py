"""Train your own model in your own loop, on three workers of which one is five seconds slow."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import bacc


def make_model():
    return nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Dropout(0.1), nn.Linear(128, 10))


images, labels = load_digits(return_X_y=True)
x, y = torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels)

torch.manual_seed(0)
model = make_model()
optimiser = torch.optim.Adam(model.parameters(), lr=0.01)

with (
    bacc.LocalCluster(workers=3, models={"digits": make_model}, delays={1: 5.0}) as cluster,
    bacc.Client(cluster.address) as client,
    client.trainer("digits", model, x[::2], y[::2]) as trainer,
):
    for _ in range(20 * trainer.steps_per_epoch):
        optimiser.zero_grad()
        loss = trainer.backward()  # instead of criterion(model(x), y).backward()
        optimiser.step()

accuracy = (model.eval()(x[1::2]).argmax(dim=1) == y[1::2]).float().mean()
print(f"loss {loss:.3f}, test accuracy {accuracy:.3f}")

"""LeNet, the BACC paper's network: two convolutions, then two fully connected layers."""

from torch import nn


def lenet(channels: int = 1, size: int = 28, classes: int = 10) -> nn.Module:
    """Build a LeNet for square images of `size` pixels (at most 32) that returns class scores."""
    return nn.Sequential(
        nn.Conv2d(channels, 6, kernel_size=5, padding=(33 - size) // 2),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(6, 16, kernel_size=5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(16 * 5 * 5, 120),
        nn.ReLU(),
        nn.Linear(120, classes),
    )

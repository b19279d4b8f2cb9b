"""A pretrained ResNet-50 with a linear head for CIFAR-10, for the accuracy benchmark.

The network is `microsoft/resnet-50` from the Hugging Face Hub, trained on ImageNet and left as it
is. Only the head is fitted here, by logistic regression on the network's pooled features.
"""

from collections.abc import Callable

import numpy as np
import torch

from bacc_common.batch.arrays import Array

_SIDE = 128
"""The side in pixels to which images are enlarged. It takes a third of the time of 224."""
_IMAGES_PER_CALL = 16


def resnet_classifier(images: Array, labels: Array) -> Callable[[Array], Array]:
    """Fit the head to standardised RGB images, and return a function from images to logits."""
    from sklearn.linear_model import LogisticRegression
    from transformers import ResNetModel

    network = ResNetModel.from_pretrained("microsoft/resnet-50").eval()
    network.to(memory_format=torch.channels_last)

    @torch.inference_mode()
    def features(batch: Array) -> Array:
        pooled = []
        for some in torch.tensor(batch, dtype=torch.float32).split(_IMAGES_PER_CALL):
            pixels = torch.nn.functional.interpolate(some, _SIDE, mode="bilinear")
            output = network(pixels.contiguous(memory_format=torch.channels_last))
            pooled.append(output.pooler_output.flatten(1).numpy())
        return np.concatenate(pooled)

    head = LogisticRegression(C=0.1, max_iter=1000).fit(features(images), labels)
    return lambda batch: head.decision_function(features(batch))

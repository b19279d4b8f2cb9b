import pytest
import torch
from torch.nn import functional

from bacc_worker.training.losses import mean_loss


@pytest.mark.parametrize("outputs", [(5, 3), (5, 1, 3), (5, 3, 1, 1)])
@pytest.mark.parametrize("targets", [(5, 3), (5, 1, 3), (5, 3, 1, 1)])
def test_axes_of_size_one_do_not_change_the_loss(outputs, targets):
    scores, chances = torch.randn(5, 3), torch.randn(5, 3).softmax(dim=1)
    for name, loss in ("softmax", functional.cross_entropy), ("mse", functional.mse_loss):
        found = mean_loss(name, scores.reshape(outputs), chances.reshape(targets), False)
        torch.testing.assert_close(found, loss(scores, chances))

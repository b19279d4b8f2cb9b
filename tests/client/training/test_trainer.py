import copy
import gc
import os
import signal

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import bacc
from tests.support import oracles
from tests.support.waiting import eventually, metric

RNG = np.random.default_rng(0)
X = RNG.normal(size=(203, 4)).astype(np.float32)
Y = (X @ RNG.normal(size=(4, 3))).argmax(axis=1)


def plain(width=8):
    return nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 3))


def stateful():
    return nn.Sequential(nn.BatchNorm1d(4, momentum=None), nn.Dropout(0.5), nn.Linear(4, 3))


def pixels():
    return nn.Sequential(nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 3, 1))


def logistic():
    return nn.Linear(4, 1)


def words():
    return nn.Sequential(nn.Embedding(300, 2), nn.Flatten(), nn.Linear(8, 3))


@pytest.fixture(scope="module")
def client():
    """Worker 1 of four never replies."""
    models = {f.__name__: f for f in (plain, stateful, pixels, words, logistic)}
    with (
        bacc.LocalCluster(4, models=models, delays={1: bacc.Delay(never=1)}) as cluster,
        bacc.Client(cluster.address) as connected,
    ):
        yield connected


def flat_gradient(model):
    return torch.cat([p.grad.ravel() for p in model.parameters() if p.grad is not None]).numpy()


def autograd(model, x, targets, loss=functional.cross_entropy):
    model = copy.deepcopy(model)
    model.zero_grad()
    value = loss(model(torch.as_tensor(x, dtype=torch.float32)), torch.as_tensor(targets))
    value.backward()
    return np.append(flat_gradient(model), value.item())


@pytest.mark.parametrize(
    ("scheme", "blocks"), [("replication", [0, 1, 2, 3]), ("uncoded", [0, 2, 3])]
)
def test_baseline_gradients_equal_autograd(client, scheme, blocks):
    model = plain()
    with client.trainer("plain", model, X, Y, scheme=scheme, wait_for=3, batch_size=20) as trainer:
        for _ in range(trainer.steps_per_epoch + 1):
            batch = trainer.samples()[blocks].ravel()
            model.zero_grad()
            loss = trainer.backward()
            expected = autograd(model, X[batch], Y[batch])
            np.testing.assert_allclose(np.append(flat_gradient(model), loss), expected, atol=1e-5)


def sigmoid_loss(scores, labels):
    return (
        -(labels * scores.sigmoid().log() + (1 - labels) * (-scores).sigmoid().log()).sum(1).mean()
    )


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("sigmoid", sigmoid_loss),
        ("softmax", functional.cross_entropy),
        ("mse", functional.mse_loss),
    ],
)
def test_the_coded_gradient_is_the_papers(client, name, loss):
    model, targets = plain(), X[:, :3] ** 2 if name == "mse" else np.eye(3)[Y]
    y = targets if name == "mse" else Y
    with client.trainer("plain", model, X, y, loss=name, wait_for=3, blocks=3) as trainer:
        batch = trainer.samples()
        value = trainer.backward()
    assert trainer.responded == (0, 2, 3)

    anchors, nodes = oracles.anchors(3), oracles.points(4)[[0, 2, 3]]
    shares, labels = (oracles.berrut(anchors, data[batch], nodes) for data in (X, targets))
    if name != "mse":
        labels = np.abs(labels) / np.abs(labels).sum(axis=2, keepdims=True)
    replies = [
        autograd(model, s, t.astype("f4"), loss) for s, t in zip(shares, labels, strict=True)
    ]
    expected = oracles.berrut(nodes, np.array(replies), anchors).mean(axis=0)
    np.testing.assert_allclose(np.append(flat_gradient(model), value), expected, atol=1e-5)


@pytest.mark.parametrize("arrange", ["none", "similar"])
def test_an_epoch_sees_every_sample_and_the_model_learns(client, arrange):
    torch.manual_seed(0)
    model, seen = plain(16), set()
    optimiser = torch.optim.Adam(model.parameters(), 0.03)
    options = {"wait_for": 3, "batch_size": 8, "params": {"width": 16}, "arrange": arrange}
    with client.trainer("plain", model, X, Y, **options) as trainer:
        for step in range(10 * trainer.steps_per_epoch):
            if step < trainer.steps_per_epoch:
                seen |= set(trainer.samples().ravel())
            optimiser.zero_grad()
            trainer.backward()
            optimiser.step()
    assert seen == set(range(len(X)))
    assert np.mean(model(torch.tensor(X)).argmax(1).numpy() == Y) > 0.85


def test_gradients_accumulate_and_frozen_parameters_get_none(client):
    model = plain()
    model[0].requires_grad_(False)
    with client.trainer("plain", model, X, Y, scheme="replication", wait_for=3) as trainer:
        expected = autograd(model, X[trainer.samples().ravel()], Y[trainer.samples().ravel()])[:-1]
        for _ in range(2):
            trainer.step = 0
            trainer.backward()
        assert model[0].weight.grad is None
        np.testing.assert_allclose(flat_gradient(model), 2 * expected, atol=1e-5)
        model[0].requires_grad_(True)
        trainer.backward()
        assert model[0].weight.grad.abs().sum() > 0


def test_dropout_is_seeded_and_batch_norm_follows_the_raw_samples(client):
    model, x = stateful(), X * 3 + 5
    with client.trainer("stateful", model, x, Y, scheme="replication", wait_for=3) as trainer:
        batch = trainer.samples().ravel()
        first = trainer.backward()
        np.testing.assert_allclose(model[0].running_var, x[batch].var(axis=0, ddof=1), rtol=1e-4)
        trainer.step = 0
        assert trainer.backward() == pytest.approx(first)
        model.eval()
        trainer.step = 0
        assert trainer.backward() == pytest.approx(
            autograd(model, x[batch], Y[batch])[-1], abs=1e-5
        )


def test_the_data_of_a_forgotten_trainer_is_freed(client):
    urls = [worker.metrics_url for worker in client.status().workers]

    def held():
        return [
            client.status().buffered_bytes,
            *(metric(u, "bacc_worker_buffered_bytes") for u in urls),
        ]

    trainer = client.trainer("plain", plain(), X, Y)
    assert all(held())
    del trainer
    gc.collect()
    eventually(lambda: not any(held()))


@pytest.mark.parametrize(
    ("name", "model", "y", "options", "cause"),
    [
        ("plane", plain(), Y, {}, "unknown model 'plane'.*plain"),
        ("plain", plain(9), Y, {}, "other parameter names, shapes"),
        ("plain", plain(), Y, {"params": {"depth": 1}}, "factory raised TypeError"),
        ("plain", plain().requires_grad_(False), Y, {}, "no parameter that requires"),
        ("plain", plain(), Y[1:], {}, "203 samples but 202 targets"),
        ("plain", plain(), Y - 1, {}, "class numbers must lie"),
        ("plain", plain(), Y + 1, {"wait_for": 3}, "3 outputs .* need 4"),
        ("plain", plain(), Y * 1.0, {}, "class numbers as integers"),
        ("plain", plain(), Y, {"wait_for": 5}, "only 4 workers"),
        ("plain", plain(), Y, {"scheme": "hedged"}, "unknown training scheme"),
        ("plain", plain(), Y, {"loss": "hinge"}, "unknown loss"),
        ("plain", plain(), Y, {"epochs": 3}, "unknown option 'epochs'"),
        ("plain", plain, Y, {}, "must be a torch.nn.Module"),
    ],
)
def test_bad_runs_are_named(client, name, model, y, options, cause):
    with (
        pytest.raises(bacc.BaccError, match=cause),
        client.trainer(name, model, X, y, deadline=1, **options) as trainer,
    ):
        trainer.backward()


def test_shares_that_nobody_holds_are_warned_of(client):
    with pytest.warns(RuntimeWarning, match="2 of the 6 shares"):
        client.trainer("plain", plain(), X, Y, workers=6).close()


EXACT = {"scheme": "replication", "wait_for": 3}


def check_step(trainer, model, x, y, loss=functional.cross_entropy):
    batch = trainer.samples().ravel()
    model.zero_grad()
    found = trainer.backward(), flat_gradient(model)
    model.zero_grad()
    expected = loss(model(torch.as_tensor(x[batch])), torch.as_tensor(y[batch]))
    expected.backward()
    assert found[0] == pytest.approx(expected.item(), rel=1e-5)
    np.testing.assert_allclose(found[1], flat_gradient(model), atol=1e-5)


def test_targets_with_positions_get_pytorchs_loss(client):
    model, y = pixels(), torch.randn(len(X), 3, 2, 2).softmax(dim=1).numpy()
    for name, loss in ("softmax", functional.cross_entropy), ("mse", functional.mse_loss):
        with client.trainer("pixels", model, X, y, loss=name, **EXACT) as trainer:
            check_step(trainer, model, X, y, loss)


@pytest.mark.parametrize(
    ("name", "x", "y", "options", "cause"),
    [
        (
            "pixels",
            X,
            np.ones((203, 2, 2, 3)),
            {"loss": "mse"},
            r"targets have the shape \(2, 2, 3",
        ),
        ("pixels", X, Y, {}, r"gives each sample the shape \(3, 2, 2"),
        ("plain", X, np.full((203, 2), 0.5), {"loss": "sigmoid"}, "3 outputs .* need 2"),
        ("plain", X, np.full((203, 3), 2**24 + 1), {"loss": "mse"}, "float32 would round"),
        ("plain", np.full((203, 4), 2**24 + 1), Y, {"scheme": "berrut"}, "float32 would round"),
        ("words", np.ones((203, 4), int), Y, {"scheme": "berrut"}, "only where nothing is mixed"),
    ],
)
def test_what_would_be_wrong_is_refused(client, name, x, y, options, cause):
    with (
        pytest.raises(bacc.InputError, match=cause),
        client.trainer(name, globals()[name](), x, y, deadline=0.3, **EXACT | options) as trainer,
    ):
        trainer.backward()


def test_an_embedding_trains_on_integers(client):
    model, x = words(), RNG.integers(300, size=(203, 4))
    with client.trainer("words", model, x, Y, **EXACT) as trainer:
        check_step(trainer, model, x, Y)


def noisy_in_training(module, inputs, outputs):
    return functional.dropout(outputs, 0.5, module.training)


def test_an_edited_setting_reaches_the_workers(client):
    model = stateful()
    model[0].eval()
    with client.trainer("stateful", model, X, Y, **EXACT) as trainer:
        trainer.backward()
        model[1].p, model[0].eps = 0.0, 0.5
        check_step(trainer, model, X, Y)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda m: m.__setitem__(1, nn.ReLU()), "has a ReLU, and the workers' a Tanh"),
        (lambda m: m[1].register_forward_hook(lambda *given: 2 * given[2]), "other outputs"),
        (lambda m: setattr(m[1], "forward", torch.sin), "other outputs"),
        (lambda m: m[0].weight.register_hook(lambda gradient: 0 * gradient), "other gradients"),
        (lambda m: m[1].register_forward_hook(noisy_in_training), "other outputs"),
        (lambda m: m[0].register_forward_pre_hook(lambda _, x: x[0].clamp(-3, 3)), "other outputs"),
        (lambda m: m.append(nn.Linear(3, 3)), "open a new trainer"),
    ],
)
def test_any_other_edit_is_refused_even_in_mid_run(client, edit, cause):
    model = plain()
    model[1].register_forward_hook(lambda *given: None)  # changes nothing, and so is fine
    with client.trainer("plain", model, X, Y, deadline=0.3, **EXACT) as trainer:
        check_step(trainer, model, X, Y)
        edit(model)
        with pytest.raises(bacc.InputError, match=cause):
            trainer.backward()


def test_batch_norm_gets_through_a_last_batch_of_one(client):
    options = {"wait_for": 3, "batch_size": 25}  # 51 groups
    with client.trainer("stateful", stateful(), X, Y, **options) as trainer:
        seen = []
        for _ in range(trainer.steps_per_epoch):
            seen.append(trainer.samples())
            assert np.isfinite(trainer.backward())
    assert [batch.shape[1] for batch in seen] == [25, 25, 2]
    assert set(np.hstack(seen).ravel()) == set(range(len(X)))


def test_with_no_option_the_gradient_is_exact_beside_a_lost_worker(client):
    model = plain()
    with client.trainer("plain", model, X, Y) as trainer:
        check_step(trainer, model, X, Y)
        assert 1 not in trainer.responded


@pytest.mark.slow
def test_the_exact_gradient_waits_for_a_block_or_fails_without_it():
    with (
        bacc.LocalCluster(4, models={"plain": plain}, delays={1: 0.5, 2: 0.5}) as cluster,
        bacc.Client(cluster.address) as own,
        own.trainer("plain", model := plain(), X, Y, outage=2) as trainer,
    ):
        check_step(trainer, model, X, Y)
        for pid in cluster.worker_pids[1:3]:  # which had both replicas of a block
            os.kill(pid, signal.SIGKILL)
        eventually(lambda: len(own.status().workers) == 2)
        check_step(trainer, model, X, Y)
        os.kill(cluster.worker_pids[0], signal.SIGKILL)
        with pytest.raises(bacc.UnavailableError, match="lack a part of the batch"):
            trainer.backward()


def test_logistic_regression_takes_class_numbers(client):
    def loss(scores, labels):
        return functional.binary_cross_entropy_with_logits(scores[:, 0], labels.float())

    model = logistic()
    for y in Y % 2, 0 * Y:
        with client.trainer("logistic", model, X, y, loss="sigmoid") as trainer:
            check_step(trainer, model, X, y, loss)

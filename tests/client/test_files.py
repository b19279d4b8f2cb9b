import contextlib
import gzip
import struct
import tarfile

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import bacc
from bacc._files.atomic import replacing
from bacc._files.contents import Dialect
from bacc._files.labelled_images import load_dataset
from bacc._files.output.table import ResultTable
from bacc._files.output.writing import write_results
from bacc._files.reading import read_batch
from tests.support.mnist import write_mnist

BINARY = [".npy", ".npz", ".safetensors"]


def read_array(*arguments):
    return read_batch(*arguments).values


@pytest.mark.parametrize("suffix", [*BINARY, ".csv", ".TSV"])
@pytest.mark.parametrize("shape", [(5,), (5, 2), (1, 3)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_what_is_written_reads_back_exactly(tmp_path, rng, suffix, shape, dtype):
    values, path = (
        (rng.normal(size=shape) * 1e5 ** rng.normal(size=shape)).astype(dtype),
        tmp_path / f"a{suffix}",
    )
    write_results(path, ResultTable.of(values))
    np.testing.assert_array_equal(read_array(str(path)).astype(dtype), values)
    assert [*tmp_path.iterdir()] == [path]


def test_layouts_types_keys_and_columns(tmp_path):
    x = np.arange(6).reshape(2, 3)
    np.savez_compressed(tmp_path / "a.npz", big=np.asfortranarray(x, ">f2"), other=x)
    np.testing.assert_array_equal(
        read_array(f"{tmp_path}/a.npz", Dialect(key="big", columns="^1")), x[:, 1:]
    )
    with pytest.raises(bacc.InputError, match=r"--key: \['big', 'other'\]"):
        read_array(f"{tmp_path}/a.npz")
    safetensors.torch.save_file({"x": torch.tensor(x, dtype=torch.bfloat16)}, tmp_path / "b")
    np.testing.assert_array_equal(read_array(f"{tmp_path}/b"), x)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savez, "a.npz")])
def test_pickles_are_never_loaded(tmp_path, save, name):
    save(tmp_path / name, np.array([Trap(tmp_path / "sprung")]))
    with pytest.raises(bacc.InputError, match="pickled"):
        read_array(str(tmp_path / name))
    assert not (tmp_path / "sprung").exists()


@pytest.mark.filterwarnings("ignore")
@given(suffix=st.sampled_from(BINARY), position=st.integers(0, 400), byte=st.integers(0, 255))
def test_a_cut_file_is_named_and_a_damaged_one_never_crashes(
    tmp_path_factory, suffix, position, byte
):
    path = tmp_path_factory.getbasetemp() / f"damaged{suffix}"
    write_results(path, ResultTable.of(np.ones((4, 3))))
    data = bytearray(path.read_bytes())
    position %= len(data)
    path.write_bytes(data[:position])
    with pytest.raises(bacc.InputError, match=path.name):
        read_array(str(path))
    data[position] = byte
    path.write_bytes(data)
    with contextlib.suppress(bacc.InputError):
        assert read_array(str(path)).nbytes == 96


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old")

    def fail():
        with replacing(path) as file:
            file.write(b"half")
            raise OSError(28, "No space left on device")

    with pytest.raises(bacc.InputError, match="No space left"):
        fail()
    assert ([*tmp_path.iterdir()], path.read_text()) == ([path], "old")


@pytest.mark.parametrize("compress", [False, True])
def test_mnist(tmp_path, compress):
    images, labels = write_mnist(tmp_path, compress)
    data = load_dataset("fashion-mnist", tmp_path)
    np.testing.assert_allclose(data.x[:, 0], (images - images.mean()) / images.std(), atol=1e-5)
    np.testing.assert_array_equal(data.y, labels)


@pytest.mark.parametrize("compress", [False, True])
def test_a_truncated_or_missing_file_is_named(tmp_path, compress):
    write_mnist(tmp_path, compress)
    [file] = tmp_path.glob("t10k-images*")
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(bacc.InputError, match=f"{file.name} is truncated"):
        load_dataset("mnist", tmp_path)
    file.write_bytes(gzip.compress(struct.pack(">4I", 0x803, 2**31, 2**31, 2**31)))
    with pytest.raises(bacc.InputError, match=f"{file.name} is truncated"):
        load_dataset("mnist", tmp_path)
    file.unlink()
    with pytest.raises(bacc.InputError, match="t10k-images-idx3-ubyte is missing"):
        load_dataset("mnist", tmp_path)


def test_cifar_from_its_folder_or_its_archive(tmp_path):
    folder = tmp_path / "unpacked/cifar-10-batches-bin"
    folder.mkdir(parents=True)
    for label, name in enumerate([*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]):
        (folder / f"{name}.bin").write_bytes(bytes([label] + [0] * 1024 + [9] * 2048))
    with tarfile.open(tmp_path / "cifar-10-binary.tar.gz", "w:gz") as archive:
        archive.add(folder, folder.name)
    for place in folder, folder.parent, tmp_path:
        data = load_dataset("cifar10", place)
        assert (data.y.tolist(), data.test_y.tolist()) == ([0, 1, 2, 3, 4], [5])
        assert data.x[:, 0].max() < data.x[:, 1:].min()
    (folder / "data_batch_3.bin").write_bytes(bytes(3000))
    with pytest.raises(bacc.InputError, match=r"data_batch_3\.bin is truncated"):
        load_dataset("cifar10", folder)


def test_named_outputs_and_text_labels_are_written_whole(tmp_path):
    values = {"file": np.array([[1.5, -2], [3, 4]]), "=name": np.array(["=1+1", 'a,"b"'])}
    for suffix in "csv", "npz", "npy":
        write_results(tmp_path / f"out.{suffix}", ResultTable.of(values))
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "file_1,file_2,'=name",
        "1.5,-2.0,'=1+1",
        '3.0,4.0,"a,""b"""',
    ]
    for suffix in "npz", "npy":
        stored = np.load(tmp_path / f"out.{suffix}")
        assert all((stored[name] == array).all() for name, array in values.items())
    with pytest.raises(bacc.InputError, match="cannot hold text"):
        write_results(tmp_path / "out.safetensors", ResultTable.of(values))

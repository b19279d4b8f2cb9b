import gzip
import struct

import numpy as np
from sklearn.datasets import load_digits


def write_mnist(folder, compress=True):
    """scikit-learn's digits, enlarged, in MNIST's files. Returns the training images and labels."""
    digits = load_digits()
    large = np.pad(np.kron(digits.images, np.ones((3, 3))), ((0, 0), (2, 2), (2, 2)))
    images, labels = (large * 15).astype(np.uint8), digits.target.astype(np.uint8)
    for split, part in ("train", slice(0, None, 2)), ("t10k", slice(1, None, 2)):
        for kind, array in ("images-idx3", images[part]), ("labels-idx1", labels[part]):
            data = (
                struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape)
                + array.tobytes()
            )
            name = f"{split}-{kind}-ubyte{'.gz' * compress}"
            (folder / name).write_bytes(gzip.compress(data) if compress else data)
    return images[::2], labels[::2]

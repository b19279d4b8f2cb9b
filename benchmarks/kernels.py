"""The master's arithmetic on one thread: coding beside bare BLAS, and arranging beside LeNet."""

from functools import partial

import numpy as np
import torch

from bacc._files.labelled_images import load_dataset
from bacc_common.coding.arrange import similar_order
from bacc_common.coding.grouping import Grouping
from bacc_common.functions import Function
from bacc_common.job.options import Options
from bacc_common.schemes.berrut import Berrut
from bacc_common.service.resources import limit_threads
from bacc_worker.lenet import lenet
from benchmarks import harness


def main() -> None:
    flags = harness.parser(__doc__, data=True).parse_args()
    limit_threads(1)
    torch.set_num_threads(1)
    random, rounds = np.random.default_rng(0), 1 if flags.quick else 21
    rows = []

    def compare(name: str, ours: object, beside: str, theirs: object) -> None:
        times = harness.race({"ours": ours, "theirs": theirs}, rounds).values()
        own, other = map(harness.milliseconds, times)
        rows.append([name, own, beside, other, harness.ratio(*times)])

    scheme = Berrut(12, 8, Options())
    encoder, decoder = scheme.encoder, scheme.decoder([0, 1, 2, 4, 5, 6, 8, 9, 10, 11])
    x = random.random((1024, 16384), np.float32)
    replies = random.random((10, 128, 16384), np.float32)
    for arrange, order in ("none", None), ("similar", similar_order(x, 8)):
        grouping = Grouping(x, 8, order)
        bare = partial(np.matmul, encoder.astype("f4"), x.reshape(8, -1))
        compare(
            f"Encode 64 MiB, `{arrange}`", partial(grouping.encode, encoder), "BLAS product", bare
        )
        bare = partial(np.matmul, decoder.astype("f4"), replies.reshape(10, -1))
        decode = partial(grouping.decode, decoder, list(replies))
        compare(f"Decode 64 MiB, `{arrange}`", decode, "BLAS product", bare)

    data = load_dataset("fashion-mnist", flags.data_dir / "fashion-mnist").x
    images = np.concatenate([data, data[..., ::-1]]).reshape(-1, 784)  # mirrored, to have enough
    one_pass = partial(Function(lenet()), data[:1024], {})
    compare(
        "Arrange 1,024 images", partial(similar_order, images[:1024], 8), "LeNet pass", one_pass
    )
    for kind, items, counts in (
        ("images", images, (1_000, 10_000, 100_000)),
        ("scalars", random.normal(size=(10**6, 1)), (10_000, 100_000, 1_000_000)),
    ):
        for count in counts:
            many, few = (partial(similar_order, items[:n], 8) for n in (count, count // 10))
            compare(f"Arrange {count:,} {kind}", many, "a tenth of them", few)
    harness.table(flags.out, "kernels", ["Step", "ms", "Beside", "ms", "Ratio"], rows)


if __name__ == "__main__":
    main()

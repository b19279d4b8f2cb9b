"""Find the handwritten digits most like a given one, exactly, while two workers are 5 s slow."""

import numpy as np
from sklearn.datasets import load_digits

import bacc

images, labels = load_digits(return_X_y=True)
vectors = images / np.linalg.norm(images, axis=1, keepdims=True)
catalogue, queries = vectors[:1700], vectors[1700:]

with (
    bacc.LocalCluster(workers=6, delays={1: 5.0, 4: 5.0}) as cluster,
    bacc.Client(cluster.address) as client,
):
    index = client.put("digits", catalogue, blocks=4)  # any 4 of the 6 shares are enough
    one = index.compute("dot", params={"v": queries[0]})
    many = index.compute("dot", params={"v": queries.T})

nearest = np.argsort(-one.values)[:5]
print(f"a {labels[1700]} looks like {labels[nearest]}, found in {one.latency:.3f} s")
same = many.values.argmax(axis=0) == (catalogue @ queries.T).argmax(axis=0)
print(f"the part of {len(queries)} queries with the same best match as NumPy's: {same.mean()}")

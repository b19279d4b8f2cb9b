"""Fit the progression of diabetes by least squares, on a matrix that stays on the workers."""

import os
import signal

import numpy as np
from scipy.sparse.linalg import lsqr
from sklearn.datasets import load_diabetes

import bacc

features, progression = load_diabetes(return_X_y=True)
a = np.column_stack([features, np.ones(len(features))])

with bacc.LocalCluster(workers=6) as cluster, bacc.Client(cluster.address) as client:
    operator = client.put("patients", a, blocks=4, transpose=True).as_operator()
    os.kill(cluster.worker_pids[0], signal.SIGKILL)  # one worker dies,
    os.kill(cluster.worker_pids[2], signal.SIGSTOP)  # and another freezes
    weights, _, iterations, *_ = lsqr(operator, progression, atol=1e-12, btol=1e-12, iter_lim=100)

print(f"weights after {iterations} iterations: {weights.round(1)}")
local = np.linalg.lstsq(a, progression)[0]
print(f"the largest difference from NumPy's: {np.abs(weights - local).max():.1e}")

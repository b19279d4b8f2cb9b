"""Berrut's and Lagrange's interpolants, as matrices from values at nodes to values at targets."""

import numpy as np

from bacc_common.batch.arrays import Array

# Anchors and worker points that coincide in theory differ by a few roundings in practice.
_COINCIDE = 1e-14


def berrut_basis(nodes: Array, targets: Array) -> Array:
    """Return Berrut's interpolant: the barycentric form with weights (−1)^i over sorted `nodes`.

    >>> berrut_basis(np.array([1.0, -1.0]), np.array([0.5])).round(2)
    array([[0.75, 0.25]])
    """
    weights = np.ones(len(nodes))
    weights[1::2] = -1
    return _basis(nodes, weights, targets)


def lagrange_basis(nodes: Array, targets: Array) -> Array:
    """Return Lagrange's interpolant: the barycentric form with weights 1 / Π(x_i − x_k)."""
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    logs = np.log(np.abs(gaps)).sum(axis=1)  # the products themselves underflow
    return _basis(nodes, np.sign(gaps).prod(axis=1) * np.exp(logs.min() - logs), targets)


def _basis(nodes: Array, weights: Array, targets: Array) -> Array:
    """Evaluate the barycentric basis functions at the `targets`.

    Row t is l_i(t) = (w_i / (t − x_i)) / Σ_k w_k / (t − x_k), or a unit row at a node.
    """
    gaps = targets[:, None] - nodes
    hits = np.abs(gaps) < _COINCIDE
    terms = np.where(hits.any(axis=1, keepdims=True), hits, weights / np.where(hits, 1, gaps))
    basis: Array = terms / terms.sum(axis=1, keepdims=True)
    return basis

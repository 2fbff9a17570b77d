"""The papers' synthetic data. The defaults are the papers' sizes, where they give any."""

import numpy as np

from decentorch._checks import check_count
from decentorch.errors import UsageError
from decentorch.problems.logistic import Logistic, MulticlassLogistic
from decentorch.problems.regression import LeastAbsoluteDeviation, LeastSquares
from decentorch.topology.randomness import generator


def di_cs_svrg_regression(
    nodes: int = 10, samples: int = 200, features: int = 64, *, seed: int = 0
) -> LeastSquares:
    """Generate problem (40) of the Di-CS-SVRG paper. A node's loss is its sum of squared errors.

    The true x and the feature rows are Gaussian, and the noise has variance 0.01. Rows have unit
    length: the paper normalizes them to sum to one, which would divide some by almost zero.
    """
    random = _random("di-cs-svrg", nodes, samples, features, seed)
    rows = random.standard_normal((nodes, samples, features))
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    targets = rows @ random.standard_normal(features) + random.normal(0, 0.1, (nodes, samples))
    return LeastSquares(rows, targets, reduction="sum")


def frost_classification(
    nodes: int = 5, samples: int = 10, features: int = 5, *, l2: float = 1.0, seed: int = 0
) -> Logistic:
    """Generate problem (33) of the FROST paper: Gaussian features, and uniformly random labels.

    A node's loss is the sum over its samples, and the intercept has no penalty.
    """
    random = _random("frost", nodes, samples, features, seed)
    rows = random.standard_normal((nodes, samples, features))
    labels = random.integers(2, size=(nodes, samples))
    return Logistic(rows, labels, l2=l2, intercept=True, reduction="sum")


def gaussian_classes(
    nodes: int = 10,
    samples: int = 150,
    features: int = 400,
    classes: int = 5,
    *,
    l2: float = 1e-3,
    seed: int = 0,
) -> MulticlassLogistic:
    """Generate overlapping Gaussian classes, with the Di-CS-SVRG paper's feature and class counts.

    That paper's own data are texts. Here the class means are about 2.8 standard deviations apart,
    and the samples have about unit length.
    """
    random = _random("classes", nodes, samples, features, seed)
    check_count("classes", classes, least=2)
    if nodes * samples < classes:
        raise UsageError(f"{nodes * samples} samples cannot hold {classes} classes.")
    labels = random.permutation(np.arange(nodes * samples) % classes).reshape(nodes, samples)
    means = random.normal(0, 2 / features**0.5, (classes, features))
    rows = means[labels] + random.standard_normal((nodes, samples, features))
    return MulticlassLogistic(rows / features**0.5, labels, l2=l2)


def daeron_regression(
    nodes: int = 64, samples: int = 200, features: int = 20, *, seed: int = 0
) -> LeastAbsoluteDeviation:
    """Generate problem (4) of the DAERON paper: a true x for each node, and corrupted targets.

    Each true x is a common point from [-5, 5]^d plus Gaussian noise. At each node a random share of
    up to 60% of the targets is replaced by standard Gaussian noise; the paper gives no variance.
    """
    random = _random("daeron", nodes, samples, features, seed)
    truths = random.uniform(-5, 5, features) + random.standard_normal((nodes, features))
    rows = random.standard_normal((nodes, samples, features))
    targets = np.einsum("nsd,nd->ns", rows, truths) + random.standard_normal((nodes, samples))
    corrupted = np.arange(samples) < random.integers(samples * 3 // 5 + 1, size=(nodes, 1))
    return LeastAbsoluteDeviation(
        rows, np.where(corrupted, random.standard_normal((nodes, samples)), targets)
    )


def _random(name: str, nodes: int, samples: int, features: int, seed: int) -> np.random.Generator:
    for what, count in ("nodes", nodes), ("samples", samples), ("features", features):
        check_count(what, count)
    check_count("seed", seed, least=0)
    return generator(seed, name)

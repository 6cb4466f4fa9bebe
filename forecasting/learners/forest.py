"""A quantile regression forest (Meinshausen 2006) of extremely randomized trees.

scikit-learn grows the trees. They are kept as arrays, with the outcomes in each leaf, and are walked here.
"""

import numpy as np
from scipy import sparse

from forecasting.arrays import Arrays, Floats, Ints, Mask
from forecasting.quantiles import LEVELS

BINS = 256
LEAF = 3
GROWN_ON = 0.3
"""The share of its member's rows that shapes a tree. All of them then fill its leaves."""
FEATURE_SHARE = 0.35


def fit(x: Floats, y: Floats, weight: Floats, sees: Mask, trees: int) -> Arrays:
    """`sees[member, row]` says which rows a member learns from; each member has `trees` trees."""
    from sklearn import config_context  # slow to import, and not needed to predict
    from sklearn.tree import ExtraTreeRegressor

    x = np.ascontiguousarray(x, dtype=np.float32)
    rank = np.argsort(np.argsort(y, kind="stable"), kind="stable")
    bins = (rank * BINS // len(y)).astype(np.uint8)
    target = np.clip(y, *np.quantile(y, [0.005, 0.995]))
    parts: dict[str, list[np.ndarray]] = {name: [] for name in ("right", "feature", "threshold", "size", "bins")}
    random = np.random.RandomState(0)
    learner = ExtraTreeRegressor(min_samples_leaf=LEAF, max_features=FEATURE_SHARE, random_state=random)
    for rows in map(np.flatnonzero, sees):
        seen = x[rows]
        for _ in range(trees):
            some = np.sort(random.permutation(rows)[: max(int(GROWN_ON * len(rows)), LEAF)])
            with config_context(skip_parameter_validation=True, assume_finite=True):
                tree = learner.fit(np.asfortranarray(x[some]), target[some], weight[some], check_input=False).tree_
            leaves = tree.apply(seen)
            # Trees grow depth first, so a node's left child is the next node. A leaf has no step to the right.
            parts["right"].append(np.maximum(tree.children_right - np.arange(tree.node_count), 0).astype(np.uint16))
            parts["feature"].append(np.maximum(tree.feature, 0).astype(np.uint16))
            parts["threshold"].append(tree.threshold.astype(np.float32))
            parts["size"].append(np.bincount(leaves, minlength=tree.node_count).astype(np.uint16))
            parts["bins"].append(bins[rows][np.argsort(leaves.astype(np.uint16), kind="stable")])
    nodes = np.array([len(right) for right in parts["right"]])
    return {name: np.concatenate(arrays) for name, arrays in parts.items()} | {
        "roots": (np.cumsum(nodes) - nodes).reshape(len(sees), trees),
        "edges": np.quantile(y, np.linspace(0, 1, BINS + 1)),
    }


def predict(forest: Arrays, x: Floats, member: Ints | None = None) -> Floats:
    """Quantiles by the whole committee, or for each row by the one `member` given."""
    roots = np.tile(forest["roots"].ravel(), (len(x), 1)) if member is None else forest["roots"][member]
    leaves = _leaves(forest, x.astype(np.float32), roots)
    size = forest["size"].astype(np.int64)
    outcomes = sparse.csr_array(
        (np.ones(len(forest["bins"])), forest["bins"], np.concatenate([[0], np.cumsum(size)])), shape=(len(size), BINS)
    )
    votes = sparse.csr_array(
        (1 / size[leaves.ravel()], leaves.ravel(), np.arange(len(x) + 1) * leaves.shape[1]), shape=(len(x), len(size))
    )
    mass = (votes @ outcomes).toarray() / leaves.shape[1]
    below = np.cumsum(mass, axis=1)
    bins = (below[:, :, None] < LEVELS).sum(axis=1)
    share = 1 - (np.take_along_axis(below, bins, axis=1) - LEVELS) / np.take_along_axis(mass, bins, axis=1)
    return forest["edges"][bins] + share * np.diff(forest["edges"])[bins]


def _leaves(forest: Arrays, x: Floats, roots: Ints) -> Ints:
    node = roots.ravel().copy()
    moving = np.flatnonzero(forest["right"][node])
    while len(moving):
        at = node[moving]
        left = x[moving // roots.shape[1], forest["feature"][at]] <= forest["threshold"][at]
        node[moving] = at + np.where(left, 1, forest["right"][at])
        moving = moving[forest["right"][node[moving]] > 0]
    return node.reshape(roots.shape)

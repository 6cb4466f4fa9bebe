"""A quantile regression forest (Meinshausen 2006) of extremely randomized trees.

scikit-learn grows the trees. They are stored as plain arrays and evaluated here. The trees are grouped into members,
each trained on its own subset of the rows, so that a row can be predicted out of sample. The arrays are:

    right      [node]          how many nodes further the right child is, or 0 for a leaf; the left child is the next
    feature    [node]          a row goes left if this feature is at most the threshold
    threshold  [node]
    size       [node]          how many training outcomes the node holds, if it is a leaf
    bins       [outcome]       the bin of each of those outcomes, leaf by leaf
    roots      [member, tree]  the first node of each tree
    edges      [bin + 1]       the edges of the bins, which hold equally many outcomes
"""

import numpy as np
from scipy import sparse

from forecasting.arrays import Arrays, Floats, Ints, Mask
from forecasting.quantiles import LEVELS

BINS = 256
"""Outcomes are stored as the number of their bin, which must fit in one byte."""
MIN_LEAF_ROWS = 3
SPLIT_SHARE = 0.3
"""The share of its member's rows that decides a tree's splits. All the member's rows then fill its leaves."""
FEATURE_SHARE = 0.35
"""The share of the features that is tried at each split."""


def fit(x: Floats, y: Floats, weight: Floats, training_rows: Mask, trees: int) -> Arrays:
    """Grow `trees` trees for each member. `training_rows` [member, row] flags the rows that a member learns from.

    `x` is [row, feature] and `y` is [row]. `weight` [row] affects only the splits: in a leaf all outcomes count alike.
    """
    from sklearn import config_context  # slow to import, and not needed to predict
    from sklearn.tree import ExtraTreeRegressor

    x = np.ascontiguousarray(x, dtype=np.float32)
    rank = np.argsort(np.argsort(y, kind="stable"), kind="stable")
    bins = (rank * BINS // len(y)).astype(np.uint8)
    clipped_y = np.clip(y, *np.quantile(y, [0.005, 0.995]))  # so that outliers do not decide the splits
    rng = np.random.RandomState(0)
    learner = ExtraTreeRegressor(min_samples_leaf=MIN_LEAF_ROWS, max_features=FEATURE_SHARE, random_state=rng)

    by_tree: dict[str, list[np.ndarray]] = {name: [] for name in ("right", "feature", "threshold", "size", "bins")}
    for is_training_row in training_rows:
        rows = np.flatnonzero(is_training_row)
        member_x = x[rows]
        subsample_size = max(int(SPLIT_SHARE * len(rows)), MIN_LEAF_ROWS)
        for _ in range(trees):
            subsample = np.sort(rng.permutation(rows)[:subsample_size])
            with config_context(skip_parameter_validation=True, assume_finite=True):
                learner.fit(np.asfortranarray(x[subsample]), clipped_y[subsample], weight[subsample], check_input=False)
            tree = learner.tree_
            leaves = tree.apply(member_x)
            # scikit-learn grows trees depth first, which is why the left child need not be stored.
            by_tree["right"].append(np.maximum(tree.children_right - np.arange(tree.node_count), 0))
            by_tree["feature"].append(np.maximum(tree.feature, 0))
            by_tree["threshold"].append(tree.threshold.astype(np.float32))
            by_tree["size"].append(np.bincount(leaves, minlength=tree.node_count))
            by_tree["bins"].append(bins[rows][np.argsort(_compact(leaves), kind="stable")])

    forest = {name: np.concatenate(arrays) for name, arrays in by_tree.items()}
    forest |= {name: _compact(forest[name]) for name in ("right", "feature", "size")}
    node_counts = np.array([len(right) for right in by_tree["right"]])
    forest["roots"] = (np.cumsum(node_counts) - node_counts).reshape(len(training_rows), trees)
    forest["edges"] = np.quantile(y, np.linspace(0, 1, BINS + 1))
    return forest


def _compact(counts: Ints) -> np.ndarray:
    """Return whole numbers from 0 up in 16 bits, or in 32 if the largest needs that."""
    return counts.astype(np.uint16 if counts.max() <= np.iinfo(np.uint16).max else np.uint32)


def predict(forest: Arrays, x: Floats, member: Ints | None = None) -> Floats:
    """Return quantiles [row, level] from all trees, or for each row from the trees of its `member` alone.

    A row's distribution is the mean, over the trees, of the distribution of the outcomes in the leaf that it reaches.
    """
    roots = np.tile(forest["roots"].ravel(), (len(x), 1)) if member is None else forest["roots"][member]
    leaves = _find_leaves(forest, x.astype(np.float32), roots)
    tree_count = leaves.shape[1]
    size = forest["size"].astype(np.int64)
    bin_counts_by_node = sparse.csr_array(
        (np.ones(len(forest["bins"])), forest["bins"], np.concatenate([[0], np.cumsum(size)])), shape=(len(size), BINS)
    )
    node_weights_by_row = sparse.csr_array(
        (1 / size[leaves.ravel()], leaves.ravel(), np.arange(len(x) + 1) * tree_count), shape=(len(x), len(size))
    )
    probability = (node_weights_by_row @ bin_counts_by_node).toarray() / tree_count  # [row, bin]

    # Invert the distribution function, which is linear within each bin.
    cumulative = np.cumsum(probability, axis=1)
    bins = np.column_stack([(cumulative >= level).argmax(axis=1) for level in LEVELS])
    overshoot = np.take_along_axis(cumulative, bins, axis=1) - LEVELS
    fraction = 1 - overshoot / np.take_along_axis(probability, bins, axis=1)
    return forest["edges"][bins] + fraction * np.diff(forest["edges"])[bins]


def _find_leaves(forest: Arrays, x: Floats, roots: Ints) -> Ints:
    """Return [row, tree]: the leaf that each row reaches from its `roots`. All descend together, a level at a time."""
    node = roots.ravel().copy()
    descending = np.flatnonzero(forest["right"][node])
    while len(descending):
        current = node[descending]
        row = descending // roots.shape[1]
        goes_left = x[row, forest["feature"][current]] <= forest["threshold"][current]
        node[descending] = current + np.where(goes_left, 1, forest["right"][current])
        descending = descending[forest["right"][node[descending]] > 0]
    return node.reshape(roots.shape)

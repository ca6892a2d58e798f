"""Multiplies partial derivatives along the edges of a graph, by a plan that is made once from its structure.

The derivative of a root in an input is the sum, over all paths between them, of the product of the edges' partial
derivatives. The plan lists those paths level by level, so that an evaluation takes one array product for each level.

A node that depends on many inputs and is used many times, such as the denominator of a logit share, would multiply the
paths. It is made an *intermediate variable*, at which paths end and begin anew. So is each *aggregate*, a long linear
sum Wx that is an input of the graph. With h as these variables, the paths give

    dr = A dx + B dh,    dh = C dx + D dh,    and so    dr/dx = A + B (I − D)⁻¹ C.

D is strictly triangular, so the inverse is the finite sum I + D + D² + ... The second term of dr/dx is kept as a
product wherever multiplying it out would be dense.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, SparsityPattern, concatenated_ranges

# A node that is used more than once becomes an intermediate variable if it has more paths than this.
MAX_SHARED_PATHS = 8
# An intermediate variable is multiplied out unless that takes this many times the entries that it has as a factor.
MAX_FILL_RATIO = 4.0


class ChainRule:
    """The plan for the Jacobian of the `roots` in x.

    The first nodes are x and then the aggregates, which have level 0. Edge e leads from the node `parents[e]` to
    `children[e]`, which has a lower level.
    """

    def __init__(self, parents: Array, children: Array, levels: Array, roots: Array, aggregates: Matrix) -> None:
        self._aggregates = aggregates
        aggregate_count, n = aggregates.shape
        edge_groups = _needed_edges(parents, children, levels, roots)
        uses = np.bincount(children[np.concatenate([np.zeros(0, int), *edge_groups])], minlength=len(levels))

        # Node j has the paths `first[j]:first[j] + count[j]`, and `ends` gives the variable at which each path ends. A
        # variable has the one path of length zero. An empty aggregate is a constant, and has none.
        first, count = np.arange(len(levels)), np.zeros(len(levels), int)
        count[: n + aggregate_count] = np.r_[np.ones(n, bool), np.diff(aggregates.indptr) > 0]
        ends, path_count, variable_count = np.arange(n + aggregate_count), n + aggregate_count, n + aggregate_count
        self._steps: list[tuple[slice, Array, Array]] = []
        shared_first, shared_count = [np.zeros(aggregate_count, int)], [np.zeros(aggregate_count, int)]
        for edges in edge_groups:
            counts = count[children[edges]]
            tails = concatenated_ranges(first[children[edges]], counts)
            self._steps.append((slice(path_count, path_count + len(tails)), np.repeat(edges, counts), tails))
            node_starts = np.flatnonzero(np.diff(parents[edges], prepend=-1))
            nodes = parents[edges][node_starts]
            first[nodes] = path_count + (np.cumsum(counts) - counts)[node_starts]
            count[nodes] = np.add.reduceat(counts, node_starts)

            shared = nodes[(count[nodes] > MAX_SHARED_PATHS) & (uses[nodes] > 1)]
            shared_first.append(first[shared])
            shared_count.append(count[shared])
            first[shared], count[shared] = path_count + len(tails) + np.arange(len(shared)), 1
            new_ends = np.r_[ends[tails], variable_count + np.arange(len(shared))]
            if len(ends) < path_count + len(new_ends):
                ends = np.r_[ends, np.zeros(len(ends) + len(new_ends), int)]
            ends[path_count : path_count + len(new_ends)] = new_ends
            path_count, variable_count = path_count + len(new_ends), variable_count + len(shared)

        self._path_count, self._has_shared_nodes = path_count, variable_count > n + aggregate_count
        shapes = n, variable_count - n
        self._blocks = _blocks(first[roots], count[roots], ends, shapes)
        self._blocks += _blocks(np.concatenate(shared_first), np.concatenate(shared_count), ends, shapes)
        _, left, right = self._factors(np.ones(path_count), abs(aggregates))
        row_counts, column_counts = np.diff(left.tocsc().indptr), np.diff(right.indptr)
        self._is_kept = row_counts * column_counts.astype(float) > MAX_FILL_RATIO * (row_counts + column_counts)
        self._is_unused = row_counts * column_counts == 0

    def jacobian(self, partials: Array, as_dense: bool) -> Jacobian:
        """Return the Jacobian, given each edge's partial derivative. A path without a finite product counts as zero."""
        products = np.ones(self._path_count)
        for paths, edges, tails in self._steps:
            np.multiply(partials.take(edges), products.take(tails), out=products[paths])
        products[~np.isfinite(products)] = 0.0
        direct, left, right = self._factors(products, self._aggregates)
        if self._is_unused.all():
            return Jacobian(direct.toarray() if as_dense else direct)
        if as_dense or not self._is_kept.any():
            product = direct + left @ right
            return Jacobian(product.toarray() if as_dense else product)
        if (self._is_kept | self._is_unused).all():
            return Jacobian(direct, left, right)
        kept, others = np.flatnonzero(self._is_kept), np.flatnonzero(~self._is_kept)
        return Jacobian(direct + left[:, others] @ right[others], left[:, kept], right[kept])

    def sparsity(self) -> Matrix:
        """Return a matrix that is positive wherever the Jacobian can be nonzero."""
        direct, left, right = self._factors(np.ones(self._path_count), abs(self._aggregates))
        return (direct + left @ right).sorted_indices()

    def _factors(self, products: Array, aggregates: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Return A, B (I − D)⁻¹ and C, given the product along each path."""
        blocks = self._blocks if self._has_shared_nodes else self._blocks[:2]
        A, B, *others = (pattern.filled(products[paths]) for pattern, paths in blocks)
        if not others:
            return A, B, aggregates
        C, D = others
        left = term = B
        while (term := term @ D).nnz:
            left = left + term
        return A, left, sparse.vstack([aggregates, C[aggregates.shape[0] :]], format="csr")


def _needed_edges(parents: Array, children: Array, levels: Array, roots: Array) -> list[Array]:
    """Return the edges that lie below the roots, grouped by their parents' levels, and sorted by parent."""
    order = np.argsort(levels[parents] * len(levels) + parents, kind="stable")
    ends = np.r_[0, np.flatnonzero(np.diff(levels[parents[order]])) + 1, len(order)].tolist()
    is_needed, groups = np.zeros(len(levels), bool), []
    is_needed[roots] = True
    for start, end in reversed(list(pairwise(ends))):
        edges = order[start:end]
        if len(edges := edges[is_needed[parents[edges]]]):
            is_needed[children[edges]] = True
            groups.append(edges)
    return groups[::-1]


def _blocks(first: Array, count: Array, ends: Array, shapes: tuple[int, int]) -> list[tuple[SparsityPattern, Array]]:
    """Return the pattern and the paths of some nodes' derivatives in x, and then of those in the other variables."""
    paths, rows = concatenated_ranges(first, count), np.repeat(np.arange(len(count)), count)
    columns, (n, other_count) = ends[paths], shapes
    is_x = columns < n
    return [
        (SparsityPattern(rows[is_x], columns[is_x], (len(count), n)), paths[is_x]),
        (SparsityPattern(rows[~is_x], columns[~is_x] - n, (len(count), other_count)), paths[~is_x]),
    ]

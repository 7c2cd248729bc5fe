"""The paper's formulas, dense and slow, written without the package."""

from itertools import combinations
from math import factorial

import numpy as np


def modularity(M, labels, resolution=1.0):
    strengths, together = M.sum(axis=1), np.equal.outer(labels, labels)
    total = strengths.sum()
    return (
        ((M - resolution * np.outer(strengths, strengths) / total) * together).sum() / total
        if total
        else 0.0
    )


def signed_modularity(plus, minus, labels, resolution=1.0):
    sides = plus.sum() * modularity(plus, labels, resolution)
    sides -= minus.sum() * modularity(minus, labels, resolution)
    return sides / (plus.sum() + minus.sum() or 1)


def duo_louvain(A, M, order):
    """Algorithm 2. `order(level, size)` gives the permutation; returns the labels by level."""
    levels, labels = [], np.arange(len(A))
    while True:
        community, strengths = np.arange(len(A)), M.sum(axis=1)
        surplus = M - np.outer(strengths, strengths) / strengths.sum()
        np.fill_diagonal(surplus, 0)
        permutation, changed = order(len(levels), len(A)), True
        while changed:
            changed = False
            for node in permutation:
                gains = np.bincount(community, surplus[node], len(A))
                options = np.unique(community[A[node] > 0])
                if len(options) and gains[options].max() > gains[community[node]] + 1e-12:
                    community[node], changed = options[gains[options].argmax()], True
        community = np.unique(community, return_inverse=True)[1]
        if community.max() + 1 == len(A):
            return levels or [labels]
        members = np.eye(community.max() + 1)[community]
        A, M, labels = members.T @ A @ members, members.T @ M @ members, community[labels]
        levels.append(labels)


def mix(A, F, background=0.0, gamma=0.5, balance=True):
    if not balance:
        return gamma * A / A.max() + (1 - gamma) * F
    weight = np.abs(F - background).sum()
    return gamma * A + (1 - gamma) * F * (A.sum() / weight if weight else 0)


def shapley(value, players):
    """Definition 9, for a function of a tuple of players."""
    n = len(players)
    return {
        i: sum(
            factorial(n - k - 1) * factorial(k) / factorial(n) * (value((*K, i)) - value(K))
            for k in range(n)
            for K in combinations([p for p in players if p != i], k)
        )
        for i in players
    }


def differences(value, n, removal):
    """Sh_i - Sh_i^j of Equation 1, with a whole Shapley run for each removed player."""
    full, D = shapley(value, range(n)), np.zeros((n, n))
    for j in range(n):
        rest = tuple(p for p in range(n) if p != j)
        divisor = value(rest) if removal == "renormalise" else 1.0
        for i, own in shapley(value, rest).items():
            D[i, j] = full[i] - (own / divisor if divisor > 1e-14 else 0.0)
    return D

"""The answer in plain sentences: what goes extreme together, and how sure that is."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tmjax.model.trees import Node, nest
from tmjax.report.depth import nests
from tmjax.report.nested_sentences import nested_answer, nested_answer_for_sites
from tmjax.report.phrases import Answer, joined, percent, strength, weakening_pairs
from tmjax.results.fit import Fit

_MOST_CLUSTERS = 6


def _strength(fit: Fit, node: Node, alpha: Mapping[str, Any]) -> str:
    """Of the pairs that meet at the root; or, for a cluster, anywhere within it."""
    parts = [[i] for i in node.members] if node.depth else [child.members for child in node.children]
    return strength(
        [alpha[name] for name in ("lower", "median", "upper")],
        weakening_pairs(fit, [[fit.variables[i] for i in part] for part in parts]),
        at_least=node.depth > 0 and any(child.children for child in node.children),
        of_two=len(node.members) == 2 and node.depth > 0,
    )


def answer(fit: Fit) -> Answer:
    if nests(fit):
        return nested_answer(fit)
    sample, names = fit.sample, fit.variables
    root, rows = nest(sample.trees.levels[0]), fit.parameters(1).to_dict("records")
    alpha = {tuple(node.members): row for node, row in zip(root.inner_nodes(), rows, strict=True)}
    clusters = sorted(
        (child for child in root.children if child.children),
        key=lambda node: alpha[tuple(node.members)]["median"],
    )
    listed = [joined([names[column] for column in cluster.members]) for cluster in clusters]
    details = []
    for cluster, members in zip(clusters[:_MOST_CLUSTERS], listed, strict=False):
        shared = sample.forest.share_cluster(cluster.members).mean()
        strength = _strength(fit, cluster, alpha[tuple(cluster.members)])
        details.append(f"{members} share a cluster with probability {percent(shared)}. {strength}")
    if weaker := listed[_MOST_CLUSTERS:]:
        details.append(f"More weakly linked: {'; '.join(weaker)}.")
    if clusters and (alone := [names[child.members[0]] for child in root.children if not child.children]):
        details.append(f"{joined(alone)} {'belongs' if len(alone) == 1 else 'belong'} to no cluster.")
    independent = rows[0]["p_at_1"]
    pair = "variables that share no cluster" if clusters else "the variables"
    between = f"In this tree, the extremes of {pair} are independent with probability {percent(independent)}."
    if independent < 0.5:
        between += f" {_strength(fit, root, rows[0])}"
    details.append(between)
    if fit.record.minima:
        details.append(f"For {joined(fit.record.minima)}, extreme means low.")
    headline = _headline(names, listed, independent)
    if sample.trees.probability[0] < 0.5 or not fit.converged:
        headline = (
            f"Uncertain, but most probably: {headline}" if fit.converged else f"Not converged: {headline}"
        )
    return Answer(headline, _certainty(fit), details)


def _headline(names: Sequence[str], clusters: Sequence[str], independent: float) -> str:
    if not clusters and independent >= 0.5:
        return f"{joined(names)} show little sign of going extreme together."
    if not clusters:
        equally = ", and no group of them more than the rest" if len(names) > 2 else ""
        return f"{joined(names)} {'probably go' if independent > 0.05 else 'go'} extreme together{equally}."
    if len(clusters) > 3:
        return f"The {len(names)} variables go extreme together in {len(clusters)} clusters."
    return f"{clusters[0]} go extreme together." + "".join(f" So do {members}." for members in clusters[1:])


def _certainty(fit: Fit) -> str:
    probability = fit.sample.trees.probability
    if not fit.converged:
        return (
            "The chains have not converged, so do not rely on this answer. "
            f"They spent {percent(probability[0])} of their time in this tree."
        )
    if len(fit.variables) == 2:
        return "With two variables there is only one tree, so only the strength of the link is in question."
    given = "Given the partition that was fixed, this" if fit.settings["tree"] is not None else "This"
    words = f"{given} is the most probable tree, with probability {percent(probability[0])}"
    if len(probability) == 1:
        return f"{words}. The chains visited no other."
    words += f"; the next has {percent(probability[1])}."
    if probability[0] < 0.5:
        needed = np.searchsorted(probability.cumsum(), 0.9) + 1
        words += f" The data do not single out one tree: it takes {needed:,} to reach 90%."
    return words


def answer_for_sites(fits: Mapping[str, Fit]) -> Answer:
    """Counts of the clusters in each site's most probable tree."""
    if any(map(nests, fits.values())):
        return nested_answer_for_sites(fits)
    best = [fit.trees(1).iloc[0] for fit in fits.values()]
    headline, details = "No site's most probable tree has a cluster.", []
    for rank, (cluster, count) in enumerate(common_clusters(fits)[:_MOST_CLUSTERS]):
        able = sum(set(cluster) < set(fit.variables) for fit in fits.values())
        where = f"at {count} of the {_sites(able)} that could show it"
        if rank == 0:
            headline = f"{joined(cluster)} go extreme together {where}."
        else:
            details.append(f"{joined(cluster)} share a cluster {where}.")
    if pairs := sum(len(fit.variables) == 2 for fit in fits.values()):
        details.append(f"Two variables allow only one tree, with no cluster. That is so at {_sites(pairs)}.")
    open_ = [row for row, fit in zip(best, fits.values(), strict=True) if len(fit.variables) > 2]
    if plain := sum(max(map(len, row.clusters)) == 1 for row in open_):
        details.append(f"At {_sites(plain)} with three or more variables, no group stands out from the rest.")
    certainty = "These counts are of each site's most probable tree."
    if open_:
        sure = sum(row.probability > 0.5 for row in open_)
        certainty += (
            f" It has over 50% probability at {sure} of the {_sites(len(open_))} with a choice of trees."
        )
    if failed := [site for site, fit in fits.items() if not fit.converged]:
        certainty += (
            f" The chains have not converged at {joined(failed)}, so do not rely on the answer there."
        )
    return Answer(headline, certainty, details)


def _sites(count: int) -> str:
    return f"{count} site{'s' * (count != 1)}"


def common_clusters(fits: Mapping[str, Fit]) -> list[tuple[list[str], int]]:
    """The clusters of the sites' most probable trees, and at how many sites each lies within a cluster."""
    clusters = [c for fit in fits.values() for c in fit.trees(1).clusters.iloc[0] if len(c) > 1]
    found, spelling = Counter(map(frozenset, clusters)), {frozenset(c): c for c in reversed(clusters)}
    within = Counter({key: sum(n for other, n in found.items() if key <= other) for key in found})
    return [(spelling[key], count) for key, count in within.most_common()]

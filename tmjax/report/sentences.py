"""The answer in plain sentences: what goes extreme together, and how sure that is.

An answer for two levels is read from the most probable tree, and one for any depth from the consensus tree.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmjax.base.wording import MOST_NAMED, counted, joined, percent
from tmjax.model.trees import Node, conditional_exceedance, limiting_chi, nest
from tmjax.posterior.consensus import MAJORITY, RIVAL, SURE, consensus_of
from tmjax.report.families import family_sentences
from tmjax.results.fit import Fit
from tmjax.results.result import has_fixed_shape, is_nested

# An answer describes at most this many groups and less probable rivals.
_MOST_GROUPS, _MOST_RIVALS = 6, 3
# Up to this α a link is strong enough to lead with. Its χ is 0.2.
_STRONG = 0.85


class Answer(NamedTuple):
    headline: str
    certainty: str
    details: list[str]


def answer(fit: Fit) -> Answer:
    found = _nested_answer(fit) if is_nested(fit) else _two_level_answer(fit)
    if "family" not in fit.settings:
        return found
    of_families = family_sentences(fit.families().to_dict("records"), fit.settings, len(fit.variables))
    return found._replace(details=[*of_families, *found.details])


def _two_level_answer(fit: Fit) -> Answer:
    sample, names = fit.sample, fit.variables
    root, rows = nest(sample.trees.levels[0]).named(names), fit.parameters(1).to_dict("records")
    for node, row in zip(root.inner_nodes(), rows, strict=True):
        node.estimate, node.interval = row["median"], (row["lower"], row["upper"])
    for cluster in root.clades:
        cluster.probability = sample.forest.share_cluster(list(map(names.index, cluster.members))).mean()
    clusters = sorted(root.clades, key=lambda node: (not _leads(node), node.estimate))
    listed = [joined(cluster.members) for cluster in clusters]
    details = []
    for cluster, members in zip(clusters[:_MOST_GROUPS], listed, strict=False):
        shared = percent(cluster.probability)
        details.append(f"{members} share a cluster with probability {shared}. {_strength(fit, cluster)}")
    if weaker := listed[_MOST_GROUPS:]:
        details.append(f"More weakly linked: {'; '.join(weaker)}.")
    if clusters and (alone := root.alone):
        details.append(f"{joined(alone)} {'belongs' if len(alone) == 1 else 'belong'} to no cluster.")
    independent = rows[0]["p_at_1"]
    pair = "variables that share no cluster" if clusters else "the variables"
    between = f"In this tree, the extremes of {pair} are independent with probability {percent(independent)}."
    if independent < 0.5:
        between += f" {_strength(fit, root)}"
    details.append(between)
    if fit.record.minima:
        details.append(f"For {joined(fit.record.minima)}, extreme means low.")
    headline = _headline(names, clusters, independent)
    if not fit.converged:
        headline = f"Not converged: {headline}"
    elif sample.trees.probability[0] < 0.5:
        headline = f"Uncertain, but most probably: {headline.replace(' probably go ', ' go ')}"
    return Answer(headline, _certainty(fit), details)


def _leads(group: Node) -> bool:
    """Whether a group is sure and strong enough for a headline to state it plainly."""
    return group.probability >= SURE and group.estimate <= _STRONG


def _hedged(group: Node) -> str:
    verb = "go" if group.probability >= SURE else "probably go"
    return (
        f"{joined(group.members)} {verb} extreme together{', but only weakly' * (group.estimate > _STRONG)}."
    )


def _headline(names: Sequence[str], clusters: Sequence[Node], independent: float) -> str:
    if not clusters and independent >= 0.5:
        return f"{joined(names)} show little sign of going extreme together."
    if not clusters:
        equally = ", and no group of them more than the rest" if len(names) > 2 else ""
        return f"{joined(names)} {'probably go' if independent > 0.05 else 'go'} extreme together{equally}."
    if not (leading := [joined(cluster.members) for cluster in clusters if _leads(cluster)]):
        return _hedged(max(clusters, key=lambda cluster: cluster.probability))
    if len(leading) > 3:
        others = _besides(len(clusters) - len(leading))
        return f"The {len(names)} variables go extreme together in {len(leading)} clusters{others}."
    return f"{leading[0]} go extreme together." + "".join(f" So do {members}." for members in leading[1:])


def _besides(others: int) -> str:
    return f", besides {others} that {'are' if others > 1 else 'is'} weak or unsure" * bool(others)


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
    """Say at how many sites each group of variables goes extreme together."""
    if any(map(is_nested, fits.values())):
        return _nested_answer_for_sites(fits)
    best = [fit.trees(1).iloc[0] for fit in fits.values()]
    headline, details = "No site's most probable tree has a cluster.", []
    for rank, (cluster, count) in enumerate(common_clusters(fits)[:_MOST_GROUPS]):
        able = sum(set(cluster) < set(fit.variables) for fit in fits.values())
        where = f"at {count} of the {counted(able, 'site')} that could show it"
        if rank == 0:
            headline = f"{joined(cluster)} go extreme together {where}."
        else:
            details.append(f"{joined(cluster)} share a cluster {where}.")
    if pairs := sum(len(fit.variables) == 2 for fit in fits.values()):
        details.append(
            f"Two variables allow only one tree, with no cluster. That is so at {counted(pairs, 'site')}."
        )
    open_ = [row for row, fit in zip(best, fits.values(), strict=True) if len(fit.variables) > 2]
    if plain := sum(max(map(len, row.clusters)) == 1 for row in open_):
        details.append(
            f"At {counted(plain, 'site')} with three or more variables, no group stands out from the rest."
        )
    certainty = "These counts are of each site's most probable tree."
    if open_:
        sure = sum(row.probability > 0.5 for row in open_)
        certainty += (
            f" It has over 50% probability at {sure} of the {counted(len(open_), 'site')} with a choice of "
            "trees."
        )
    return Answer(headline, certainty + _unconverged_sites(fits), details)


def common_clusters(fits: Mapping[str, Fit]) -> list[tuple[list[str], int]]:
    """Return the clusters of the sites' best trees, and at how many sites each lies within a cluster."""
    clusters = [c for fit in fits.values() for c in fit.trees(1).clusters.iloc[0] if len(c) > 1]
    found, spelling = Counter(map(frozenset, clusters)), {frozenset(c): c for c in reversed(clusters)}
    within = Counter({key: sum(n for other, n in found.items() if key <= other) for key in found})
    return [(spelling[key], count) for key, count in within.most_common()]


def _nested_answer(fit: Fit) -> Answer:
    root, fixed = consensus_of(fit), has_fixed_shape(fit)
    independent = float((fit.sample.alpha0 == 1).mean())
    groups = root.below()
    if len(groups) <= _MOST_GROUPS:
        in_order = sorted(groups, key=lambda node: not _leads(node))
        details = [_group(fit, node, "A group", fixed) for node in in_order]
    else:
        widest = sorted(root.clades, key=lambda node: -len(node.members))[: _MOST_GROUPS - 2]
        which = "One of the widest groups" if len(widest) > 1 else "The widest group"
        details = [_group(fit, node, which, fixed) for node in widest]
        closest = min(groups, key=lambda node: node.estimate)
        details += [_group(fit, closest, "The closest group", fixed)] * (closest not in widest)
    if groups and root.alone:
        details.append(f"{joined(root.alone)} {'belongs' if len(root.alone) == 1 else 'belong'} to no group.")
    pair = "variables that meet only at the root" if groups else "the variables that meet at the root"
    between = f"The extremes of {pair} are independent with probability {percent(independent)}."
    details.append(f"{between} {_strength(fit, root)}" if independent < 0.5 else between)
    rivals = fit.clades(RIVAL)
    rivals = rivals[rivals.probability <= MAJORITY]
    if len(rivals):
        named = [f"{joined(row.members)} ({percent(row.probability)})" for row in rivals.itertuples()]
        more = f"; and {len(named) - _MOST_RIVALS} more" * (len(named) > _MOST_RIVALS)
        details.append(f"Less probable groups, not in the tree: {'; '.join(named[:_MOST_RIVALS])}{more}.")
    if fit.record.minima:
        details.append(f"For {joined(fit.record.minima)}, extreme means low.")
    headline = "Not converged: " * (not fit.converged) + _nested_headline(root, independent)
    return Answer(headline, _nested_certainty(fit, root, fixed), details)


def _group(fit: Fit, node: Node, which: str, fixed: bool) -> str:
    probability = "" if fixed else f" (probability {percent(node.probability)})"
    others = [name for name in fit.variables if name not in node.members]
    members = (
        f"all but {joined(others)}" if len(others) < MOST_NAMED < len(node.members) else joined(node.members)
    )
    return f"{which} has {members}{probability}. {_strength(fit, node)}"


def _with_leading_groups(node: Node) -> Node:
    """Dissolve the groups that are weak or unsure into their parents."""
    children = map(_with_leading_groups, node.children)
    kept = [part for child in children for part in ([child] if _leads(child) else child.children or [child])]
    return replace(node, children=kept)


def _nested_headline(root: Node, independent: float) -> str:
    groups = root.below()
    if not groups and independent >= 0.5:
        return f"{joined(root.members)} show little sign of going extreme together."
    if not groups:
        verb = "probably go" if independent > 0.05 else "go"
        return f"{joined(root.members)} {verb} extreme together, and no group of them clearly stands out."
    root = _with_leading_groups(root)
    if not (leading := root.below()):
        return _hedged(max(groups, key=lambda node: node.probability))
    if len(root.clades) > 3 or max(len(node.members) for node in leading) > MOST_NAMED:
        nested = f", nested up to {root.level_count - 1} deep" * (root.level_count > 2)
        in_groups = counted(len(leading), "group") + nested + _besides(len(groups) - len(leading))
        return f"The {len(root.members)} variables go extreme together in {in_groups}."

    def core(node: Node) -> str:
        closest = min(node.below(), key=lambda inner: inner.estimate, default=None)
        return f", and {joined(closest.members)} most of all" if closest else ""

    first, *others = sorted(root.clades, key=lambda node: node.estimate)
    rest = "".join(f" So do {joined(node.members)}{core(node)}." for node in others)
    return f"{joined(first.members)} go extreme together{core(first)}.{rest}"


def _nested_certainty(fit: Fit, root: Node, fixed: bool) -> str:
    judged = "the pairs' α's" if fixed else "the clades' probabilities and the pairs' α's"
    if not fit.converged:
        return f"The chains have not converged on {judged}, so do not rely on this answer."
    agree = f"The chains {'of each resample ' * ('bootstrap' in fit.settings)}agree on {judged}."
    if fixed:
        return f"The shape of the tree was fixed, so only the strength of its links is in question. {agree}"
    if not (groups := root.below()):
        return f"No group of variables, or clade, has a probability above 50%. {agree}"
    sure = sum(node.probability >= SURE for node in groups)
    return (
        "The consensus tree has every group of variables, or clade, whose probability is above 50%. "
        f"Of its {counted(len(groups), 'group')}, {sure or 'none'} {'have' if sure > 1 else 'has'} "
        f"{SURE:.0%} or more. {agree}"
    )


def common_clades(fits: Mapping[str, Fit]) -> list[tuple[list[str], int]]:
    """Return the clades of the sites' consensus trees, and at how many sites each occurs."""
    clades = [node.members for fit in fits.values() for node in consensus_of(fit).below()]
    spelling = {frozenset(clade): clade for clade in reversed(clades)}
    return [(spelling[key], count) for key, count in Counter(map(frozenset, clades)).most_common()]


def _nested_answer_for_sites(fits: Mapping[str, Fit]) -> Answer:
    headline, details = "No site's consensus tree has a group.", []
    for rank, (clade, count) in enumerate(common_clades(fits)[:_MOST_GROUPS]):
        able = sum(set(clade) < set(fit.variables) for fit in fits.values())
        words = f"{joined(clade)} form a group at {count} of the {counted(able, 'site')} that could show it."
        if rank == 0:
            headline = words
        else:
            details.append(words)
    if pairs := sum(len(fit.variables) == 2 for fit in fits.values()):
        details.append(
            f"Two variables allow only one tree, with no group. That is so at {counted(pairs, 'site')}."
        )
    certainty = "These counts are of each site's consensus tree, whose groups have a probability above 50%."
    if all(map(has_fixed_shape, fits.values())):
        headline, details = "The tree was fixed, and is not a finding.", []
        certainty = "Only the strength of its links at each site is in question."
    return Answer(headline, certainty + _unconverged_sites(fits), details)


def _unconverged_sites(fits: Mapping[str, Fit]) -> str:
    if failed := [site for site, fit in fits.items() if not fit.converged]:
        return f" The chains have not converged at {joined(failed)}, so do not rely on the answer there."
    return ""


def _strength(fit: Fit, node: Node) -> str:
    """Say, in terms of χ, how strongly the pairs depend that meet at the root, or anywhere within a group."""
    assert node.interval is not None
    at_root = len(node.members) == len(fit.variables)
    threshold = fit.inputs.threshold if "family" in fit.settings else None

    def chi_of(alpha: float) -> float:
        return limiting_chi(alpha) if threshold is None else conditional_exceedance(alpha, threshold)

    upper, lower = map(chi_of, node.interval)
    interval = f"95% interval {100 * lower:.0f}–{upper:.0%}"
    # Within a group, the pairs that meet at a lower node are linked more strongly.
    at_least = "at least " if node.clades and not at_root else ""
    chi = f"{at_least}{chi_of(node.estimate):.0%} ({interval})"
    other = "the other" if len(node.members) == 2 and not at_root else "a given other"
    if threshold is not None:
        return (
            f"When one passes its {threshold:.3g} quantile, the probability that {other} does too is {chi}."
        )
    parts = [child.members for child in node.children] if at_root else [[name] for name in node.members]
    if _has_weakening_pair(fit, parts):
        return (
            f"The model's χ is {chi} at any level. But some of these pairs weaken, as a warning says, so "
            "their very extreme values coincide less often."
        )
    return f"When one is very extreme, the probability that {other} is too is {chi}."


def _has_weakening_pair(fit: Fit, parts: Sequence[Sequence[str]]) -> bool:
    """Whether dependence weakens for a pair whose variables are in different `parts`."""
    part = {name: number for number, names in enumerate(parts) for name in names}
    pairs = (pair for caution in fit.weakening.cautions for pair in caution.pairs)
    return any(first in part and second in part and part[first] != part[second] for first, second in pairs)

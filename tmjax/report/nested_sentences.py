"""The answer of a fit of any depth in plain sentences. It is read from the consensus tree."""

from collections import Counter
from collections.abc import Mapping

from tmjax.base.wording import counted
from tmjax.posterior.annotated import MAJORITY, RIVAL, SURE, ConsensusNode, consensus_of
from tmjax.report.depth import has_fixed_shape
from tmjax.report.phrases import Answer, joined, percent, strength, weakening_pairs
from tmjax.results.fit import Fit

_MOST_GROUPS, _MOST_RIVALS, _NAMED = 6, 3, 9


def nested_answer(fit: Fit) -> Answer:
    root, fixed = consensus_of(fit), has_fixed_shape(fit)
    independent = float((fit.sample.alpha0 == 1).mean())
    groups = list(root.below())
    if len(groups) <= _MOST_GROUPS:
        details = [_group(fit, node, "A group", fixed) for node in groups]
    else:
        widest = sorted(root.clades, key=lambda node: -len(node.members))[: _MOST_GROUPS - 2]
        which = "One of the widest groups" if len(widest) > 1 else "The widest group"
        details = [_group(fit, node, which, fixed) for node in widest]
        closest = min(groups, key=lambda node: node.alpha)
        details += [_group(fit, closest, "The closest group", fixed)] * (closest not in widest)
    if groups and root.alone:
        details.append(f"{joined(root.alone)} {'belongs' if len(root.alone) == 1 else 'belong'} to no group.")
    pair = "variables that meet only at the root" if groups else "the variables that meet at the root"
    between = f"The extremes of {pair} are independent with probability {percent(independent)}."
    details.append(f"{between} {_strength(fit, root, at_root=True)}" if independent < 0.5 else between)
    rivals = fit.clades(RIVAL, margin_uncertainty=False)
    rivals = rivals[rivals.probability <= MAJORITY]
    if len(rivals):
        named = [f"{joined(row.members)} ({percent(row.probability)})" for row in rivals.itertuples()]
        more = f"; and {len(named) - _MOST_RIVALS} more" * (len(named) > _MOST_RIVALS)
        details.append(f"Less probable groups, not in the tree: {'; '.join(named[:_MOST_RIVALS])}{more}.")
    if fit.record.minima:
        details.append(f"For {joined(fit.record.minima)}, extreme means low.")
    headline = "Not converged: " * (not fit.converged) + _headline(root, independent)
    return Answer(headline, _certainty(fit, root, fixed), details)


def _group(fit: Fit, node: ConsensusNode, which: str, fixed: bool) -> str:
    chance = "" if fixed else f" (probability {percent(node.probability)})"
    others = [name for name in fit.variables if name not in node.members]
    members = (
        f"all but {joined(others)}" if len(others) < _NAMED < len(node.members) else joined(node.members)
    )
    return f"{which} has {members}{chance}. {_strength(fit, node, at_root=False)}"


def _strength(fit: Fit, node: ConsensusNode, *, at_root: bool) -> str:
    assert node.interval is not None
    parts = [[name] for name in (node.alone if at_root else node.members)]
    parts += [clade.members for clade in node.clades] * at_root
    return strength(
        (node.interval[0], node.alpha, node.interval[1]),
        weakening_pairs(fit, parts),
        at_least=bool(node.clades) and not at_root,
        of_two=len(node.members) == 2,
    )


def _headline(root: ConsensusNode, independent: float) -> str:
    groups = list(root.below())
    if not groups and independent >= 0.5:
        return f"{joined(root.members)} show little sign of going extreme together."
    if not groups:
        verb = "probably go" if independent > 0.05 else "go"
        return f"{joined(root.members)} {verb} extreme together, and no group of them clearly stands out."
    if len(root.clades) > 3 or max(len(node.members) for node in groups) > _NAMED:
        nested = f", nested up to {root.depth - 1} deep" * (root.depth > 2)
        in_groups = counted(len(groups), "group")
        return f"The {len(root.members)} variables go extreme together in {in_groups}{nested}."

    def core(node: ConsensusNode) -> str:
        closest = min(node.below(), key=lambda inner: inner.alpha, default=None)
        return f", and {joined(closest.members)} most of all" if closest else ""

    first, *others = sorted(root.clades, key=lambda node: node.alpha)
    rest = "".join(f" So do {joined(node.members)}{core(node)}." for node in others)
    return f"{joined(first.members)} go extreme together{core(first)}.{rest}"


def _certainty(fit: Fit, root: ConsensusNode, fixed: bool) -> str:
    judged = "the pairs' α's" if fixed else "the clades' probabilities and the pairs' α's"
    if not fit.converged:
        return f"The chains have not converged on {judged}, so do not rely on this answer."
    agree = f"The chains agree on {judged}."
    if fixed:
        return f"The shape of the tree was fixed, so only the strength of its links is in question. {agree}"
    if not (groups := list(root.below())):
        return f"No group of variables, or clade, has a probability above 50%. {agree}"
    sure = sum(node.probability >= SURE for node in groups)
    return (
        "The consensus tree has every group of variables, or clade, whose probability is above 50%. "
        f"Of its {counted(len(groups), 'group')}, {sure or 'none'} {'have' if sure > 1 else 'has'} "
        f"{SURE:.0%} or more. {agree}"
    )


def common_clades(fits: Mapping[str, Fit]) -> list[tuple[list[str], int]]:
    """The clades of the sites' consensus trees, and how many of those have each."""
    clades = [node.members for fit in fits.values() for node in consensus_of(fit).below()]
    spelling = {frozenset(clade): clade for clade in reversed(clades)}
    return [(spelling[key], count) for key, count in Counter(map(frozenset, clades)).most_common()]


def nested_answer_for_sites(fits: Mapping[str, Fit]) -> Answer:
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
    if failed := [site for site, fit in fits.items() if not fit.converged]:
        certainty += (
            f" The chains have not converged at {joined(failed)}, so do not rely on the answer there."
        )
    return Answer(headline, certainty, details)

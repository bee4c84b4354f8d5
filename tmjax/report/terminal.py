"""Print a result as text in a terminal."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console

from tmjax.base.wording import counted, listing, probability_text
from tmjax.mcmc.output.diagnostics import AT_ONE, STUCK, gap_limit
from tmjax.model.likelihood_kinds import uses_series
from tmjax.posterior.consensus import MAJORITY, RIVAL, consensus_in, node_mark, outline_lines
from tmjax.posterior.within_tree import RARELY_VISITED
from tmjax.report.console import new_table, print_warning, say, text
from tmjax.report.families import family_sentences
from tmjax.report.preparation import print_preparation, set_aside_lines
from tmjax.results.cautions import OWN_SAMPLER
from tmjax.results.result import has_fixed_shape, is_nested

_SHOWN_TREES, _MOST_RIVALS, _NAMED = 5, 3, 6
_SHOWN_PROBABILITY = 0.99
# The table of sites spells out trees of two levels, so they are drawn too only for up to this many sites.
_DRAWN_SITES = 6
_OF_ALPHA = "α is 1 for independent extremes, and near 0 for identical ones."
_STOPPED = {
    "requested": "as requested",
    "converged": "stopped once the diagnostics passed",
    "cap": "stopped at the cap",
    "interrupted": "interrupted",
}


def print_summary(summary: Mapping[str, Any], console: Console) -> None:
    """Print the summary that a result's `to_dict` returns."""
    if "sites" in summary:
        _print_sites(summary["sites"], console)
    else:
        _print_data(summary, console)
        (_print_nested if is_nested(summary) else _print_trees)(summary, console)
        say(console, *_of_families(summary), style="bold")
        _print_convergence(summary, console)
    for warning in summary["warnings"]:
        print_warning(warning, console)


def _print_data(summary: Mapping[str, Any], console: Console) -> None:
    unit = "rows" if uses_series(summary["settings"]["likelihood"]) else "blocks"
    rows, names = summary["n_blocks"], summary["variables"]
    say(console, f"{rows:,} {unit} of {len(names)} variables: {', '.join(names)}", style="bold")
    print_preparation(summary, console)


def _tree_text(tree: Mapping[str, Any]) -> str:
    if len(names := [name for cluster in tree["clusters"] for name in cluster]) == 2:
        return f"{' and '.join(names)}: the only tree"
    return " | ".join(", ".join(cluster) for cluster in tree["clusters"])


def _interval(row: Mapping[str, Any]) -> str:
    if row["note"] == RARELY_VISITED:
        return f"{row['median']:.2f} (too few draws)"
    if row["note"] == AT_ONE:
        return "at 1 (independence)"
    at_one = f", at 1 in {row['p_at_1']:.0%}" if row["p_at_1"] >= 0.01 else ""
    return f"{row['median']:.2f} ({row['lower']:.2f}–{row['upper']:.2f}){at_one}"


def _print_trees(summary: Mapping[str, Any], console: Console) -> None:
    with_draws = "parameters" in summary["trees"][0]
    table, shown = new_table("Probability", "Tree", *["Median (95% interval)"] * with_draws), 0.0
    pair = len(summary["variables"]) == 2
    root = "α" if pair else "α0, between clusters"
    for tree in summary["trees"][:_SHOWN_TREES]:
        if shown >= _SHOWN_PROBABILITY:
            break
        shown += tree["probability"]
        error = f" ±{tree['mc_error']:.3f}" if tree.get("mc_error", 0) >= 0.0005 else ""
        table.add_row(
            text(probability_text(tree["probability"]) + error, "bold"), text(_tree_text(tree), "bold")
        )
        for row in tree.get("parameters", []):
            name = f"α0·α_k of {', '.join(row['cluster'])}" if row["cluster"] else root
            table.add_row("", text(f"  {name}"), text(_interval(row)))
    if shown < 0.9995:
        table.add_row(probability_text(1 - shown), "all other trees")
    console.print(table)
    if pair:
        say(console, _OF_ALPHA, style="dim")
    else:
        _print_consensus(summary, console)
        say(console, f"Bars separate clusters. {_tree_legend(summary, console)} {_OF_ALPHA}", style="dim")


def _print_nested(summary: Mapping[str, Any], console: Console) -> None:
    """Print the consensus. Trees of any depth are so many that a table of the most probable says little."""
    console.print()
    _print_consensus(summary, console)
    console.print()
    say(console, f"{_tree_legend(summary, console)} {_OF_ALPHA}", style="dim")
    say(console, *_beyond_the_consensus(summary))


def _print_consensus(summary: Mapping[str, Any], console: Console) -> None:
    heading, *lines = outline_lines(
        consensus_in(summary), console.width, console.encoding, fixed=has_fixed_shape(summary)
    )
    say(console, heading, style="bold")
    say(console, "\n".join(lines))


def _tree_legend(summary: Mapping[str, Any], console: Console) -> str:
    group = "a group" if has_fixed_shape(summary) else "a group with a probability above 0.5"
    return f"{node_mark(console.encoding)} is {group}."


def _beyond_the_consensus(summary: Mapping[str, Any]) -> list[str]:
    """Say what the drawing omits: the probability that the root's α is 1, and the groups it nearly has."""
    lines = []
    if (at_one := summary["summary"][0]["p_at_1"]) >= 0.01:
        lines.append(f"The root's α is exactly 1 with probability {probability_text(at_one)}.")
    if rivals := [row for row in summary["clades"] if RIVAL <= row["probability"] <= MAJORITY]:
        named = [f"{listing(row['members'], _NAMED)} ({row['probability']:.2f})" for row in rivals]
        more = f"; {len(rivals) - _MOST_RIVALS} more from {RIVAL} up" * (len(rivals) > _MOST_RIVALS)
        lines.append(f"Less probable groups, not in the tree: {'; '.join(named[:_MOST_RIVALS])}{more}.")
    if not has_fixed_shape(summary) and (best := summary["trees"][0]["probability"]) > MAJORITY:
        # A tree with most of the probability has exactly the clades that have most of it.
        lines.append(f"As a whole, this tree has probability {probability_text(best)}.")
    return lines


def _of_families(summary: Mapping[str, Any]) -> list[str]:
    if "families" not in summary:
        return []
    return list(family_sentences(summary["families"], summary["settings"], len(summary["variables"])))


def _print_convergence(summary: Mapping[str, Any], console: Console) -> None:
    run, settings = summary["run"], summary["settings"]
    judged = [row for row in summary["diagnostics"] if row["r_hat"] is not None and row["ess"] is not None]
    facts = [f"gap {summary['gap']:.3f}"]
    judged_on = ""
    if is_nested(summary) and settings["tree"] is None:
        judged_on = " on clade probabilities and pairs' α's"
    elif is_nested(summary):
        judged_on, facts = " on the pairs' α's", []
    if nested := [row["nested_r_hat"] for row in judged if row.get("nested_r_hat")]:
        facts.insert(0, f"nested R-hat ≤ {max(nested):.3f}")
    if any(row["note"] == STUCK for row in summary["diagnostics"]):
        # A stuck quantity has an infinite R-hat, so the largest of the others would mislead.
        facts.append("some chains are stuck")
    elif judged:
        facts.append(f"R-hat ≤ {max(row['r_hat'] for row in judged):.3f}")
        facts.append(f"effective sample size ≥ {min(row['ess'] for row in judged):,.0f}")
    resamples = settings.get("bootstrap")
    verdict = (
        text(f"The chains {'of a resample ' * bool(resamples)}agree", "bold green")
        if summary["converged"]
        else text("NOT converged", "bold red")
    )
    console.print(verdict + text(f"{judged_on}{': ' * bool(facts)}{', '.join(facts)}."), soft_wrap=True)
    if summary["converged"] and not resamples and summary["gap"] > gap_limit(settings["chains"]):
        say(console, "Single chains this short differ by chance, so the gap may be wide.")
    ladder = f", {len(run['powers'])} tempered rungs" if len(run["powers"]) > 1 else ""
    chains = counted(resamples, "resample") if resamples else counted(settings["chains"], "chain")
    length = f"{chains} of {counted(run['draws'], 'draw')}"
    if settings["sampler"] == OWN_SAMPLER:
        likelihood = settings.get("log_likelihood") or settings["likelihood"]
        say(console, f"A sampler of your own, {length}{ladder}; {likelihood} likelihood.")
        return
    # The serial engine is worth naming only where it was preferred to a GPU.
    named = run.get("engine") == "batched" or run.get("why")
    engine = f" ({run['engine']}, on {run['device']})" if named else ""
    sampler = f"Sampler {settings['sampler']}{engine}, {length}{ladder}"
    stopped = _STOPPED[run["stopped"]]
    say(console, f"{sampler}, {stopped}; {settings['likelihood']} likelihood; seed {settings['seed']}.")


def _print_sites(sites: Mapping[str, Mapping[str, Any]], console: Console) -> None:
    nested = any(map(is_nested, sites.values()))
    of_trees = ["Groups", "Root's α"] if nested else ["Most probable tree", "Probability", "α0"]
    table = new_table("Site", "Blocks", *of_trees, "Converged")
    aside: dict[str, str] = {}
    centre = "median" if "median" in next(iter(sites.values()))["summary"][0] else "mean"
    for site, summary in sites.items():
        best = summary["trees"][0]
        groups = sum(row["probability"] > MAJORITY for row in summary["clades"])
        cells = [groups] if nested else [_tree_text(best), probability_text(best["probability"])]
        root = f"{summary['summary'][0][centre]:.2f}"
        verdict = text("yes") if summary["converged"] else text("NO", "bold red")
        table.add_row(text(site), *map(text, [summary["n_blocks"], *cells, root]), verdict)
        aside |= summary["set_aside"]
    used = dict.fromkeys(name for summary in sites.values() for name in summary["variables"])
    say(console, f"{len(sites)} sites, with the variables {', '.join(used)}", style="bold")
    say(console, *set_aside_lines({name: why for name, why in aside.items() if name not in used}))
    drawn = [site for site, summary in sites.items() if len(summary["variables"]) > 2]
    drawn = drawn if nested or len(sites) <= _DRAWN_SITES else []
    for site in drawn:
        say(console, "", site, style="bold")
        _print_consensus(sites[site], console)
    console.print(table)
    say(console, *(f"{site}: {words}" for site, summary in sites.items() for words in _of_families(summary)))
    legend = [_tree_legend(sites[site], console) for site in drawn[:1]]
    legend.append(
        f"{'The α of the root' if nested else 'Bars separate clusters; α0'} is the {centre} over trees."
    )
    say(console, " ".join([*legend, "--json or --out gives each site in full."]), style="dim")

import pytest

from tests.report.made_up import AWKWARD, NESTED, SIX, made_up_deep_fit, made_up_fit
from tmjax import Fits


@pytest.fixture(scope="session")
def fit():
    """The first and third variables are a cluster, and one time in four so are the other two."""
    return made_up_fit({(0, 1, 0, 3): 0.75, (0, 1, 0, 1): 0.25}, AWKWARD, within=[0.4, 0.7, 0.4, 0.7])


@pytest.fixture(scope="session")
def deep():
    return made_up_deep_fit(NESTED, SIX)


@pytest.fixture(scope="session")
def deep_sites():
    """The second site has the rarest tree of the first, and the third only two variables."""
    sites = {
        "St. John's": (NESTED, SIX, (38, -122)),
        "=South": ([(NESTED[2][0], 1)], SIX, (34, -118)),
        "East": ([((0.7, [0, 1]), 1)], SIX[:2], (36, -116)),
    }
    return Fits(
        {
            site: made_up_deep_fit(trees, names, record={"site": site, "coordinates": place})
            for site, (trees, names, place) in sites.items()
        }
    )


@pytest.fixture(scope="session")
def wide():
    """79 variables with long names in a chain of 78 nodes, which is as deep as a tree can be."""
    nested = 0
    for column in range(1, 79):
        nested = (0.02 + column / 100, [nested, column])
    names = [f"Discharge at gauge {column} of the upper basin" for column in range(79)]
    return made_up_deep_fit([(nested, 1)], names, rows=12, draws=10, chains=2)


@pytest.fixture(scope="session")
def fits():
    """Sites that differ in their variables. The last has no coordinates."""
    sites = {
        "<b>North</b>": ({(0, 0, 2): 0.8, (0, 1, 1): 0.2}, ["CO", "NO", "O3"], 0.9, (38, -122)),
        "$outh$": ({(0, 1, 1, 3): 1}, ["O3", "NO", "CO", "T"], 0.7, (34, -118)),
        "East": ({(0, 1): 1}, ["CO", "O3"], 0.6, (36, -116)),
        "Lost": ({(0, 1, 2): 1}, ["CO", "NO", "O3"], 0.8, None),
    }
    return Fits(
        {
            site: made_up_fit(trees, names, alpha0=alpha0, record={"site": site, "coordinates": place})
            for site, (trees, names, alpha0, place) in sites.items()
        }
    )

"""The numbers that set how hard `fit`, `select` and `cluster` search, each with its reason."""

from typing import NamedTuple


class Round(NamedTuple):
    """A search in which the best cells of a selection have children."""

    n_cells: int
    effort: float  # for each, as a share of n_starts
    generations: int
    margin: float = 0  # cells are left out that are this far behind, in the criterion for each row


# In a sweep larger than this, the cells share the work of this many and seed one another.
FULL_CELLS, FEWEST_OF_A_SWEEP = 16, 16
# A pilot search has only to show what the clusters are like, and so gets an eighth of the starts.
PILOT_SHARE, FEWEST_PILOT_STARTS = 8, 64
# The searches of a fit whose df and powers keep moving.
MOST_SEARCHES = 3

# The times that the bounds are raised in a row.
MOST_WIDENINGS = 8
# A cluster that a bound has swollen holds others' rows too, and so asks for too little at first.
OVERSHOOT = 4

# In a thorough survey the cells divide among them the starts of this many.
THOROUGH_CELLS = 8
# Other surveys need only one fair solution for each cell, since the later rounds improve the best.
FEWEST_OF_A_SURVEY, FEWEST_OF_A_KIND = 8, 6
ROUNDS = (Round(24, effort=0.04, generations=3, margin=2), Round(8, 0.15, 10, margin=0.6))
# Extra rounds follow while a cell within reach has lately gained this much in the criterion.
EXTRA_ROUNDS, WORTH_AN_EXTRA_ROUND = (Round(6, effort=0.25, generations=5, margin=0.4),) * 4, 4
# A cell is out of reach if it is behind the best by this many times the latest gains.
REACH = 4
# No margin is smaller, since another optimum often makes up for this much of the criterion.
LEAST_MARGIN = 20
# The best cells, whose leaders can be parents for their neighbours.
N_LENDERS = 64
# The starts with which a winner counts its hits.
MOST_COUNTING = 256
# On all the rows: so many of the best on the sample, and as many that more rows may favour.
N_CONTENDERS = 4
# Past the time limit, a longer table is only scored. Three iterations on it would take a second.
MOST_ROWS_WHEN_LATE = 1_000_000

# `cluster` takes so many principal components of a table with more columns than this. On thirteen
# such tables, five components did worse.
N_DIRECTIONS, WIDEST_WHOLE = 10, 20

# Under other degrees of freedom or powers, this many models of each k go on,
N_CARRIED = 3
# and this many more values of k than the best so far. Those options do not add to the k needed.
MORE_K = 3
FOR_EVERY_K, FOR_THE_CHOSEN = Round(1, effort=0.04, generations=2), Round(3, 0.15, 6)
# Below this gain in log-likelihood for each row, new values are not worth another search.
SMALL_GAIN = 0.02
# So many of the best fits of `select`, each with another k or model, get values of their own.
N_RIVALS = 4

"""The tuned constants, each with its reason and the range in which it works.

None of them is part of a proof: a bad value costs messages or time, and never makes a result false.
At either end of a range, a set of varied problems still ends as it should, and its messages, bytes
and steps grow by half on average, and to twice at worst. `python -m benchmarks.heuristics`
shows that.

Numbers that follow from float64, from the wire format or from the clock stand where they are used.
"""

from typing import Annotated, NamedTuple


class Works(NamedTuple):
    """The range of a constant, and the set of problems in the sweep that depends on it."""

    low: float
    high: float
    problems: str = "small"


# The `async` schedule

# β. Nearer 1 is quicker, but leaves flat directions swinging. Only a convex loss bears over ½.
RELAXATION: Annotated[float, Works(0.8, 0.98)] = 0.94
# An agent with only some turns goes on if its updates are this large beside the unanswered ones.
# Above 1, the network could stall.
LEAST_UPDATE_RATIO: Annotated[float, Works(0.05, 0.9)] = 0.25
# Seconds that it first waits for its other turns. One solve for all links saves messages.
LEAST_PATIENCE: Annotated[float, Works(0.005, 0.2)] = 0.02

# The local solver

# Of a solve, relative to the disagreement. More accuracy is lost when the links next move.
ACCURACY: Annotated[float, Works(0.15, 0.6)] = 0.3
# Full gradients in one solve. The first solves would take many, for models that are soon dropped.
MOST_TRIES: Annotated[int, Works(3, 25)] = 6
# L-BFGS's pairs. They make up for what the preconditioner misses.
SECANTS: Annotated[int, Works(3, 20, "wide")] = 8
# A move counts as quadratic if its gain is off by this share of its curvature at most.
QUADRATIC: Annotated[float, Works(0.01, 0.15, "wide")] = 0.05
# SVRG's steps in an epoch add up to this many full ones, so that it covers most of the way.
EPOCH_STEP: Annotated[float, Works(1.5, 3.5, "batches")] = 2.5
# Batches in an epoch. A longer one gains little over a new full gradient.
LONGEST_EPOCH: Annotated[int, Works(64, 300, "batches")] = 256

# The penalty

# Times the graph's critical penalty. Where curvatures differ, too soft costs more than too stiff.
STIFFENING: Annotated[float, Works(0.8, 2.0)] = 1.25
# A change of curvature that is worth a message: the root mean square of the ratios' logarithms.
DRIFT: Annotated[float, Works(0.2, 1.0)] = 0.45
# The exchanges between two looks at the curvature grow by this, as it settles.
REVIEW_GROWTH: Annotated[float, Works(1.1, 2.5)] = 1.4
# Once agents' scores differ by more than this, curvature is taken at smaller weights.
TEMPERING: Annotated[float, Works(1.3, 2.6, "separable")] = 2.0
# Of a row, relative to its most. It keeps a saturated model's steps finite.
LEAST_CURVATURE: Annotated[float, Works(1e-6, 6e-5, "separable")] = 3e-5
# How far a dense curvature may be off on the wire. ADMM hardly notices this much.
CURVATURE_ERROR: Annotated[float, Works(0.1, 0.6)] = 0.3
# Directions in a wide agent's own curvature. The few strongest hold the columns' means and trends.
RANK: Annotated[int, Works(8, 20, "wide")] = 12
# Passes over the rows that find them.
SUBSPACE_PASSES: Annotated[int, Works(2, 5, "wide")] = 3
# Their level on the wire, times √width. At 4, rounding adds about as much as the diagonal holds.
DIRECTION_LEVEL: Annotated[float, Works(1.5, 6.0, "wide")] = 4.0

# A wide model with few rows

# The rows' residual share below which they count as few. The plain curvature is too stiff by one
# over that share, and a few times too stiff costs less than the dearer solves for few rows.
FEW_ROWS: Annotated[float, Works(0.1, 0.5, "few-rows")] = 0.25
# Full gradients in one solve without the rows' kernel. Under so soft a penalty, fewer diverge.
FEW_ROWS_TRIES: Annotated[int, Works(60, 300, "few-rows")] = 100
# The same with it, where they are Newton's steps.
KERNEL_TRIES: Annotated[int, Works(6, 40, "few-rows")] = 12
# A move of the scores after which their exact Hessian is taken again.
KERNEL_DRIFT: Annotated[float, Works(0.3, 2.0, "few-rows")] = 1.0

# The pooled penalty

# A run is slow if its disagreement takes more exchanges than this to fall tenfold.
SLOW_DECADE: Annotated[float, Works(8, 20, "classes")] = 12
# The exchange at which that is first asked. Most runs have ended by then, and pay nothing.
FIRST_POOLING: Annotated[int, Works(12, 32, "classes")] = 24
# The exchanges from one look to the next grow by this, so that pooling is a bounded share of a run.
POOLING_GROWTH: Annotated[float, Works(1.5, 3.0, "classes")] = 2.0
# A contrast's rank, over the exchanges so far. At 1, curvature takes about the updates' bytes.
RANK_PER_EXCHANGE: Annotated[float, Works(0.5, 2.0, "classes")] = 1.0
# A matrix for each contrast is too stiff by more than it is too soft, so it is scaled by this.
CONTRAST_SOFTENING: Annotated[float, Works(0.5, 1.0, "classes")] = 0.7

# Quantization: the level, over the root mean square of the change

# A small model pays for packets and not for bits, so its level is size^¾ times this.
LEVEL_GROWTH: Annotated[float, Works(0.008, 0.05)] = 0.025
# A large model's. It takes about one bit a weight, and error feedback makes up for the rest.
COARSEST_LEVEL: Annotated[float, Works(1.3, 3.0, "wide")] = 2.6
# Under a penalty that is one number, coarser rounding would leak into the flattest directions.
UNSHARED_LEVEL: Annotated[float, Works(2.0**-10, 2.0**-5, "unshared")] = 2.0**-7

# When to check

# The exchanges after which the smallest models' first check comes, and Newton steps if that fails.
ADMM_EXCHANGES: Annotated[int, Works(12, 30, "uneven")] = 20
# The first check waits until the disagreement is this much below the distance that would pass.
CAUTION: Annotated[float, Works(4, 64)] = 16
# A later one waits for this share of what the last lacked: the first agent there is a lucky one.
MARGIN: Annotated[float, Works(0.1, 0.8, "few-rows")] = 0.3

# Runs that cannot succeed

# Exchanges after which a check comes in any case, as rounding can hold the disagreement up.
LONG_INTERVAL: Annotated[int, Works(120, 280, "hopeless")] = 200
# The same once rounding seems to allow no more.
SHORT_INTERVAL: Annotated[int, Works(12, 48, "hopeless")] = 24
# Before this exchange, a lack of progress may only be an update that is still on its way. From then
# on, a mid-sized model sums its whole Hessian.
SETTLED: Annotated[int, Works(64, 128, "hopeless")] = 96
# A bound within this factor of what rounding alone would leave may be all rounding.
NEAR_FLOOR: Annotated[float, Works(10, 100, "hopeless")] = 30
# A run is far from the end if it must come this many times closer. Nearer, a check may yet pass.
FAR: Annotated[float, Works(1e3, 1e5, "hopeless")] = 1e4
# A run is too slow if, at the rate of its checks, it would need more exchanges than this.
MOST_EXCHANGES: Annotated[float, Works(3e4, 2e5, "hopeless")] = 4e4
# Its rate counts once it is measured over this many. Both grow with the graph's slowness.
FEWEST_EXCHANGES: Annotated[int, Works(400, 790, "hopeless")] = 560
# Newton steps in a search. Separation shows within a few dozen.
NEWTON_STEPS: Annotated[int, Works(40, 100, "hopeless")] = 60
# Steps that do not lower the bound, after which the search ends.
NEWTON_PATIENCE: Annotated[int, Works(2, 6, "hopeless")] = 3

# Centering, which costs an all-reduce, and which ordinary columns do not need

# A column is off center if its mean is this many deviations.
FAR_OFF_CENTER: Annotated[float, Works(4, 100, "centering")] = 16
# It is large if its values are.
LARGE: Annotated[float, Works(1e3, 1e5, "centering")] = 1e4
# With fewer rows than columns, the means count together, and are far from 0 at this norm.
LONG_MEAN: Annotated[float, Works(100, 800, "few-rows")] = 500

# The `rounds` schedule

# α L. The paper's bound is 2; at 1.5 the stiffest direction still halves with each step.
ROUNDS_STEP: Annotated[float, Works(1.1, 1.7, "rounds")] = 1.5
# The tolerance over the first level. A fixed level leaves an error of several times itself.
LEVELS_PER_TOLERANCE: Annotated[float, Works(30, 1000, "rounds")] = 100

# Local SGD

# Steps between sums. Fewer gain little accuracy for their bytes; more let skewed sites drift.
SHORTEST_INTERVAL: Annotated[int, Works(4, 8, "neural")] = 6
# The most, which sites with rows of one kind reach.
LONGEST_INTERVAL: Annotated[int, Works(60, 400, "neural")] = 200
# Until then, the most over the root of a site's steps so far, as in Stich (2019, arXiv 1805.09767).
INTERVAL_GROWTH: Annotated[float, Works(0.8, 3.0, "neural")] = 1.5
# The share of the sites' differences that is bias and not noise, below which the shortest grows.
PERSISTENCE: Annotated[float, Works(0.05, 0.2, "neural")] = 0.1
# The share of an interval by which a site may run ahead of a sum. Lag is what costs accuracy.
MOST_LAG: Annotated[float, Works(0.1, 0.4, "neural")] = 0.2
# The outer momentum's memory in sums, times the lag in intervals. More makes the model swing.
OUTER_MEMORY: Annotated[float, Works(6, 20, "neural")] = 12
# The most of that memory, which is a momentum of 0.9.
LONGEST_MEMORY: Annotated[float, Works(4, 15, "neural")] = 9
# The longest move, in a typical site's changes. Only sites that are alike reach it.
LONGEST_MOVE: Annotated[float, Works(1.5, 4, "neural")] = 2.0
# Of a site's gradient over its recent ones. A change past this is cut, and counts for less.
GRADIENT_GROWTH: Annotated[float, Works(1.2, 4, "neural")] = 1.4
# A large tensor's level, over the root mean square of its change: about one bit a weight.
TENSOR_LEVEL: Annotated[float, Works(1.6, 2.8, "neural")] = 2.2
# The share of the steps so far over which the saved model is an average.
TAIL: Annotated[float, Works(0.04, 0.2, "neural")] = 0.1
# How far the model may move against idle sites, in their own changes times their share.
MOST_FORGETTING: Annotated[float, Works(0.03, 0.12, "neural")] = 0.07

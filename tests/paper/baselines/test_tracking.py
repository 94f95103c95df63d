import numpy as np

from p2pagent.paper.methods import NEAR_DGD, SHORT_DGT, Trial
from p2pagent.paper.problem import Problem


def test_with_one_round_and_a_fine_level_tracking_is_exact_and_near_dgd_is_not():
    trial = Trial(Problem.drawn([0]), np.array([1.9]), np.array([1e-13]), np.array([1]))
    assert trial.follow(SHORT_DGT, 300).final_errors[0] < 1e-9
    assert trial.follow(NEAR_DGD, 300).final_errors[0] > 1e-2

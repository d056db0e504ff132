"""Run tests that reach every kernel, with each access checked. It recompiles them, for minutes."""

import os

import pytest

CHOSEN = (
    "random_systems or gain_is or dense_likelihood or online_equals or each_window or "
    "equals_the_smoother or deleting or stationary_start or convergence_with or "
    "leave_it_unbiased or components_on_both or test_frame.py or chain_of_steps"
)

if __name__ == "__main__":
    os.environ["NUMBA_BOUNDSCHECK"] = "1"  # before anything imports Numba
    raise SystemExit(pytest.main(["-qx", "-k", CHOSEN]))

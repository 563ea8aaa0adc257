"""The paper's experiments, and one of ours: what to train, how to run it, and its report."""

from hdm_jax.evaluation.studies.grids import STUDIES, Cell, Study
from hdm_jax.evaluation.studies.running import run_study

__all__ = ["STUDIES", "Cell", "Study", "run_study"]

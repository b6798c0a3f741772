"""The `state_dict`s of releases up to 0.4."""

from dataclasses import replace
from typing import Any

from csc_hdr.methods.classical.solver import SETTINGS, ClassicalSolver
from csc_hdr.methods.solver import BankSolver


def classical_solver(solver: BankSolver, iterations: int | None) -> ClassicalSolver:
    """Return the solver for a bank with no schedule, which up to release 0.3 was `admm`."""
    count = iterations or SETTINGS["admm"].iterations
    return ClassicalSolver(solver.bank, replace(SETTINGS["admm"], iterations=count))


def move_patch_dictionary(state: dict[str, Any], prefix: str) -> None:
    """Move the patch baseline's dictionary to its solver, in place."""
    state[f"{prefix}solver.dictionary.weight"] = state.pop(f"{prefix}dictionary.weight")

"""Derivative-free minimisation over real and integer variables. `__all__` is the public interface."""

from asem_cli.engine.errors import InputError
from asem_cli.engine.result import Result, Status
from asem_cli.library.frames import load_results
from asem_cli.library.minimize import minimize
from asem_cli.library.optimizer import Optimizer
from asem_cli.library.scipy_method import scipy_method
from asem_cli.library.solve import solve

__all__ = ["InputError", "Optimizer", "Result", "Status", "load_results", "minimize", "scipy_method", "solve"]

"""How the solver departs from its defaults. Few users need any of it."""

from dataclasses import dataclass
from typing import Literal, get_args, get_type_hints

from lightning_gamedyn.arguments import number, positive, shown, whole
from lightning_gamedyn.errors import InputError


@dataclass
class SolverOptions:
    """The parts of the solver. The paper's recipe is one choice of them.

    Args:
        integrator: runge_kutta, which estimates its error, or euler, which needs a fixed dt.
        linear_solver: Preconditioned, warm-started conjugate gradient (cg), or plain minres.
        linear_tolerance: The relative residual that ends a solve. By default it follows the tolerance.
        max_iterations: The most iterations in one solve.
        form: strong uses the score, and weak only samples. auto is strong wherever the start allows.
        smoothing_time: For how long the noise is added to the start in closed form. 0 is never.
        new_segments: Whether a deformed map is frozen, and continued by a new one on fresh samples.
        ode_steps: The steps of a segment's Neural ODE, when the field is a module.
        ode_method: The rule for those steps: euler, midpoint or rk4.
        products: The precision of the products over samples. auto is float32 for MLP, and otherwise float64.
            Sums and solves are always float64.
    """

    integrator: Literal["runge_kutta", "euler"] = "runge_kutta"
    linear_solver: Literal["cg", "minres"] = "cg"
    linear_tolerance: float | None = None
    max_iterations: int = 50
    form: Literal["auto", "strong", "weak"] = "auto"
    smoothing_time: float | None = None
    new_segments: bool = True
    ode_steps: int = 1
    ode_method: Literal["euler", "midpoint", "rk4"] = "euler"
    products: Literal["auto", "float64", "float32"] = "auto"

    def __post_init__(self) -> None:
        for name in ("integrator", "linear_solver", "form", "ode_method", "products"):
            choices = get_args(get_type_hints(SolverOptions)[name])
            if getattr(self, name) not in choices:
                raise InputError(f"{name} is {shown(getattr(self, name))}. Choose {' or '.join(choices)}.")
        self.max_iterations = whole("max_iterations", self.max_iterations)
        self.ode_steps = whole("ode_steps", self.ode_steps)
        if self.linear_tolerance is not None:
            self.linear_tolerance = positive("linear_tolerance", self.linear_tolerance)
        if self.smoothing_time is not None:
            self.smoothing_time = number("smoothing_time", self.smoothing_time)
            if self.smoothing_time < 0:
                raise InputError(f"smoothing_time is {self.smoothing_time}. Give 0 or more.")
